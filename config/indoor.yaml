# A wheeled robot on a flat floor (z up), among markers about a metre apart.
dcsam:
  ros__parameters:
    keyframes:
      interval: 1.0
      min_distance: 0.4
      min_angle: 0.4
    odometry:
      rotation_sigma: [0.001, 0.001, 0.03]
      translation_sigma: [0.012, 0.012, 0.002]
      turn_distance: 1.0
      # Markers are always in view and fix the heading, so a bias would only cost time.
      rotation_bias_sigma: [0.0, 0.0, 0.0]
      turn_gain_sigma: 0.0
      alignment_sigma: 0.0
      slope_sigma: 0.0
      # Wheels measure distance better than a floor camera does, so it must not correct them.
      scale_sigma: 0.0
    objects:
      classes: [disc]
      heights: [0.1]
      max_range: 6.0
    sightings:
      range_sigma: 0.05
      range_fraction: 0.005
      lateral_sigma: 0.04
      bearing_sigma: 0.0
      shared_sigma: 0.05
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
