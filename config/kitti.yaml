# A car with a stereo camera among parked vehicles. These are the node's defaults, so a file of
# your own needs only what differs. docs/parameters.md lists every setting.
dcsam:
  ros__parameters:
    objects:
      classes: [car, truck]
      heights: [1.46, 2.4]
