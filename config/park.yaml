# A wheeled vehicle on level ground (z up), among trees that it sees only now and then.
dcsam:
  ros__parameters:
    keyframes:
      interval: 1.0
      min_distance: 3.0
      min_angle: 0.3
    odometry:
      rotation_sigma: [0.0005, 0.0005, 0.015]
      translation_sigma: [0.03, 0.03, 0.005]
      turn_distance: 10.0
      rotation_bias_sigma: [0.0, 0.0, 0.002]
      turn_gain_sigma: 0.03
      scale_sigma: 0.01
      slope_sigma: 0.0
    objects:
      classes: [tree]
      heights: [10.0]
      max_range: 30.0
    sightings:
      range_sigma: 0.15
      range_fraction: 0.005
      lateral_sigma: 0.15
      bearing_sigma: 0.005
      shared_sigma: 0.25
    tracking:
      min_sightings: 1
      max_gap: 2.0
      speed_sigma: 0.0
    association:
      new_density: 0.006
    closure:
      pattern_length: 100.0
      min_loop: 40.0
      min_matches: 3
      coverage: 5.0
      max_radius: 60.0
