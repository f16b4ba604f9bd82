"""A bag as an input: stereo images, or odometry with detections or with images to find them in."""

from dcsam_ros.arrays import Transform
from dcsam_ros.io.bag.base_source import BagSource
from dcsam_ros.io.bag.odometry_reader import find_odometry
from dcsam_ros.io.bag.odometry_source import OdometryBag
from dcsam_ros.io.bag.reader import Bag
from dcsam_ros.io.bag.sensors import SensorFinder
from dcsam_ros.io.bag.stereo_source import StereoBag
from dcsam_ros.io.bag.topic_selection import TopicChooser, Topics
from dcsam_ros.io.msgs.types import ODOMETRY


def open_bag(
    bag: Bag,
    topics: Topics,
    mounting: Transform | None = None,
    prefer_images: bool = False,
    undistort: str = "auto",
) -> BagSource:
    """The source closes the bag, but an error leaves it open."""
    chooser = TopicChooser(bag.path, bag.types, topics)
    finder = SensorFinder(bag, chooser)
    has_odometry = bool(chooser.of_type(ODOMETRY) or topics.odom_topic)
    told_cameras = bool(chooser.names("image_topic"))
    told_odometry = topics.odom_topic or topics.detections_topic or told_cameras
    use_odometry = told_odometry or (has_odometry and finder.detection_topics and not prefer_images)
    wants_stereo = topics.left_topic or topics.right_topic or not use_odometry
    if wants_stereo and (pair := chooser.stereo_pair(finder.pictures)):
        return StereoBag(bag, chooser, *pair, undistort)
    if not (odometry := find_odometry(bag, chooser)):
        if len(finder.pictures) > 1:
            raise chooser.error(
                f"there is no odometry, and no telling left from right among "
                f"{', '.join(finder.pictures)}; for stereo, give --left-topic and --right-topic"
            )
        listed = (f"{t} ({bag.counts[t]} {k.split('/')[-1]})" for t, k in sorted(bag.types.items()))
        raise chooser.error(
            f"there is neither odometry nor a stereo pair in its {bag.counts.total()} messages"
            + (f": {', '.join(listed)}" if bag.types else "")
        )
    on_images = told_cameras or (prefer_images and finder.pictures and not topics.detections_topic)
    if on_images:
        sensors = finder.cameras()
    else:
        sensors = finder.detectors() or finder.cameras(required=False)
    return OdometryBag(bag, chooser, odometry, sensors, mounting, undistort)
