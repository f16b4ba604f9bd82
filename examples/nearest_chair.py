"""Send Nav2 to the nearest chair, or to another class: python3 nearest_chair.py [CLASS]"""

import math

import rclpy
from geometry_msgs.msg import Point, PoseStamped, PoseWithCovarianceStamped
from rclpy.duration import Duration
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.utilities import remove_ros_args
from vision_msgs.msg import Detection3D, Detection3DArray

CLEARANCE = 0.6  # metres from the robot's centre to the object


def nearest(landmarks: Detection3DArray, name: str, robot: Point) -> Detection3D | None:
    def distance(landmark: Detection3D) -> float:
        centre = landmark.bbox.center.position
        return math.hypot(centre.x - robot.x, centre.y - robot.y)

    # A landmark's first result is its likeliest class.
    fitting = [one for one in landmarks.detections if one.results[0].hypothesis.class_id == name]
    return min(fitting, key=distance, default=None)


def goal_in_front(landmark: Detection3D, robot: Point) -> PoseStamped:
    """A pose that faces the object from the robot's side, clear of its footprint."""
    centre, size = landmark.bbox.center.position, landmark.bbox.size
    yaw = math.atan2(centre.y - robot.y, centre.x - robot.x)
    standoff = math.hypot(size.x, size.y) / 2 + CLEARANCE
    goal = PoseStamped()
    goal.header.frame_id = landmark.header.frame_id
    goal.pose.position.x = centre.x - standoff * math.cos(yaw)
    goal.pose.position.y = centre.y - standoff * math.sin(yaw)
    goal.pose.orientation.z, goal.pose.orientation.w = math.sin(yaw / 2), math.cos(yaw / 2)
    return goal


def main(name: str = "chair") -> None:
    rclpy.init()
    node = rclpy.create_node("nearest_chair")
    latest = {}
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    node.create_subscription(
        Detection3DArray, "dcsam/landmarks", lambda m: latest.update(landmarks=m), latched
    )
    node.create_subscription(
        PoseWithCovarianceStamped, "dcsam/pose", lambda m: latest.update(robot=m.pose.pose), 1
    )
    goals = node.create_publisher(PoseStamped, "goal_pose", 1)

    node.get_logger().info(f"Waiting for Nav2, the robot's pose and a {name} in the map")
    target = None
    while target is None:
        rclpy.spin_once(node, timeout_sec=0.1)
        if len(latest) == 2 and goals.get_subscription_count():
            target = nearest(latest["landmarks"], name, latest["robot"].position)
    goals.publish(goal_in_front(target, latest["robot"].position))
    goals.wait_for_all_acked(Duration(seconds=5))
    node.get_logger().info(f"Going to {name} {target.id}")
    rclpy.shutdown()


if __name__ == "__main__":
    main(*remove_ros_args()[1:2])
