# The baseline: the method of Doherty, Lu, Singh and Leonard (RA-L 2022, section V-C) alone.
dcsam:
  ros__parameters:
    keyframes:
      interval: 2.0
    odometry:
      # With no bias in the model, the noise has to cover it.
      rotation_sigma: [0.003, 0.003, 0.003]
      rotation_bias_sigma: [0.0, 0.0, 0.0]
      turn_gain_sigma: 0.0
      scale_sigma: 0.0
      alignment_sigma: 0.0
      slope_sigma: 0.0
    objects:
      classes: [car, truck]
      max_range: 30.0
    association:
      method: paper
      new_density: 0.00001
