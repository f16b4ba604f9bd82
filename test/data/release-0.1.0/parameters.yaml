dcsam:
  ros__parameters:
    max_detection_delay: 1.0
    keyframes:
      interval: 0.8
      min_distance: 0.5
      min_angle: 0.1
      window: 1.25
    odometry:
      rotation_sigma:
      - 0.001
      - 0.001
      - 0.001
      translation_sigma:
      - 0.04
      - 0.04
      - 0.04
      turn_distance: 5.0
      rotation_bias_sigma:
      - 0.00015
      - 0.00015
      - 0.00015
      turn_gain_sigma: 0.007
      scale_sigma: 0.007
      alignment_sigma: 0.015
      jump_distance: 2.0
      slope_sigma: 0.04
    objects:
      classes:
      - car
      - truck
      heights:
      - 1.46
      - 2.4
      label_accuracy: 0.85
      min_confidence: 0.3
      max_range: 25.0
    sightings:
      range_sigma: 0.2
      range_fraction: 0.025
      lateral_sigma: 0.15
      bearing_sigma: 0.005
      box_range_fraction: 0.05
      height_fraction: 0.12
      box_depth: 1.2
      shared_sigma: 0.25
      outlier_probability: 0.1
    tracking:
      min_sightings: 3
      max_gap: 1.0
      speed_sigma: 7.0
      max_speed: 2.5
    association:
      method: tracks
      new_density: 0.004
      tight_sigma: 1.5
      min_probability: 0.9
    closure:
      pattern_size: 12
      pattern_length: 150.0
      min_loop: 100.0
      min_matches: 4
      min_margin: 3.0
      confirm_odds: 8.0
      fix_odds: 40.0
      coverage: 10.0
      max_radius: 150.0
