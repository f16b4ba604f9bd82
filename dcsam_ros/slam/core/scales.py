"""The lengths that are no settings. Each follows from the sensor's reach, in metres."""

from dcsam_ros.slam.config import Config


class Scales:
    def __init__(self, config: Config) -> None:
        reach = config.objects.max_range
        #: A point is linearised again when it has moved this far.
        self.resolution = reach / 60
        #: Between the nodes of the global graph, so that every object has one in reach.
        self.node_spacing = reach
        #: After this much travel, the slope of the ground is a new one.
        self.slope_length = 2.5 * reach
        #: After this much travel, the odometry's bias is a new variable.
        self.segment_length = 125 * reach
        #: Of a position that is as good as unknown.
        self.unknown_sigma = 2.5 * reach
        #: Of an odometry step at most. A looser one would only make the system singular.
        self.max_step_sigma = 0.75 * reach
        #: The motion in each second that a jump of the odometry may hide.
        self.hidden_speed = reach / 40
