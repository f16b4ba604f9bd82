# A wheeled robot on a flat floor (z up), among markers about a metre apart.
dcsam:
  ros__parameters:
    keyframes:
      interval: 0.5
      min_distance: 0.2
      min_angle: 0.2
    odometry:
      rotation_sigma: [0.001, 0.001, 0.03]
      translation_sigma: [0.025, 0.025, 0.002]
      turn_distance: 1.0
      rotation_bias_sigma: [0.0, 0.0, 0.005]
      turn_gain_sigma: 0.02
      scale_sigma: 0.03
    objects:
      classes: [disc]
      heights: [0.1]
      max_range: 6.0
    sightings:
      range_sigma: 0.02
      range_fraction: 0.015
      lateral_sigma: 0.02
      bearing_sigma: 0.005
      shared_sigma: 0.03
    tracking:
      min_sightings: 2
      max_gap: 2.0
      speed_sigma: 0.0
    association:
      new_density: 2.0
      tight_sigma: 0.2
    closure:
      pattern_length: 15.0
      min_loop: 5.0
      coverage: 1.0
      max_radius: 15.0
