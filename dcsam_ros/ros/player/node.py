"""Plays a log, a KITTI folder or a bag to the other nodes, and then asks for the results."""

import math
import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.publisher import Publisher
from rosgraph_msgs.msg import Clock
from std_srvs.srv import Trigger

from dcsam_ros.errors import ConfigError, DcsamError
from dcsam_ros.io.events import OdometryEvent, Source, StereoEvent
from dcsam_ros.io.msgs.decode import seconds
from dcsam_ros.io.msgs.encode import EventEncoder
from dcsam_ros.io.params.node_settings import PlayerSettings
from dcsam_ros.io.params.presets import SLAM_NODE
from dcsam_ros.io.sources import open_input
from dcsam_ros.ros.common.flow_control import NEVER, Pipeline
from dcsam_ros.ros.common.parameters import NODE_OPTIONS, Parameters
from dcsam_ros.ros.common.runtime import Spinner, allow_large_images, running
from dcsam_ros.ros.common.subscriptions import latched
from dcsam_ros.ros.msgs import conversion
from dcsam_ros.ros.msgs.drafts import build

LEAD_SECONDS = 0.3  # of data ahead of the slowest node; well below `max_detection_delay`
MAX_PAUSE_SECONDS = 5.0  # of data; a longer gap is skipped
NOTICE_SECONDS = 10.0
STALL_SECONDS = 300.0


class PlayerNode(Node):
    def __init__(self, spinner: Spinner) -> None:
        super().__init__("dcsam_player", **NODE_OPTIONS)
        given = Parameters(self)
        self.settings = given.declare(PlayerSettings())
        given.check_rest()
        if not self.settings.data:
            raise ConfigError("set the parameter 'data' to a log, a KITTI folder or a bag")
        self._spinner = spinner
        spinner.executor.add_node(self)
        self._pipeline = Pipeline(self, self.settings.nodes.split())
        self._finish = self.create_client(Trigger, f"{SLAM_NODE}/finish")
        self._clock_publisher = self.create_publisher(Clock, "/clock", 10)
        self._outputs: dict[str, Publisher] = {}
        self._stamp, self._due = math.inf, -math.inf

    def play(self, source: Source) -> None:
        encoder, frames = EventEncoder(source.optical_axes, source.up), 0
        for event in source:
            messages = [(topic, build(draft)) for topic, draft in encoder.messages(event)]
            batch = [(self._output(topic, message), message) for topic, message in messages]
            if isinstance(event, OdometryEvent | StereoEvent):
                self._await_turn(event)
                frames += 1
                self.get_logger().info(
                    f"frame {frames} of {source.length}", throttle_duration_sec=NOTICE_SECONDS
                )
                self._clock_publisher.publish(Clock(clock=conversion.header(event.stamp).stamp))
            for publisher, message in batch:
                publisher.publish(message)
                stamp = seconds(message) if hasattr(message, "header") else 0.0
                self._pipeline.outputs[publisher] = stamp
                if publisher.topic_name == "/tf_static":  # topics do not arrive in order
                    self._wait(self._pipeline.behind, STALL_SECONDS)

    def finish(self) -> None:
        """Wait until every message has been used, then have the SLAM node write its results."""
        self._wait(self._pipeline.unfinished, STALL_SECONDS)
        if SLAM_NODE not in self.settings.nodes.split():
            for publisher in self._outputs.values():
                publisher.wait_for_all_acked(Duration(seconds=NOTICE_SECONDS))
            return
        name = [self._finish.srv_name]
        self._wait(lambda: [] if self._finish.service_is_ready() else name, STALL_SECONDS)
        answer = self._finish.call_async(Trigger.Request())
        self._wait(lambda: [] if answer.done() else name)
        if not answer.result().success:
            raise DcsamError(answer.result().message)

    def _output(self, topic: str, message: Any) -> Publisher:
        """Only the topics that the data has are advertised, as nodes take them as a promise."""
        if topic not in self._outputs:
            qos = latched(100) if topic == "/tf_static" else 10 if hasattr(message, "data") else 100
            self._outputs[topic] = self.create_publisher(type(message), topic, qos)
            self._pipeline.outputs[self._outputs[topic]] = NEVER
            self._wait(self._pipeline.unconnected)
        return self._outputs[topic]

    def _await_turn(self, event: OdometryEvent | StereoEvent) -> None:
        step, self._stamp = event.stamp - self._stamp, event.stamp
        if rate := self.settings.rate:
            pause = min(max(step, 0.0), MAX_PAUSE_SECONDS) / rate
            # After a hold-up, go on at the rate instead of catching up in a burst.
            self._due = max(self._due + pause, time.monotonic() - 0.1)
            self._spinner.spin_once(0.0)
            while (left := self._due - time.monotonic()) > 0:
                self._spinner.spin_once(min(left, 0.1))
            return
        # The detector keeps only the newest image, so images go one at a time.
        images = [out.topic_name for topic, out in self._outputs.items() if "image" in topic]
        if images:
            self._wait(lambda: self._pipeline.behind(only=images), STALL_SECONDS)
        horizon = event.stamp - LEAD_SECONDS if step > 0 else math.inf
        self._wait(lambda: self._pipeline.behind(horizon), STALL_SECONDS)

    def _wait(self, awaited: Callable[[], list[str]], limit: float = math.inf) -> None:
        started = noticed = time.monotonic()
        while names := awaited():
            self._spinner.spin_once()
            now = time.monotonic()
            if now - started > limit:
                raise DcsamError(f"no answer from {', '.join(names)} for {limit:g} s")
            if now - noticed > NOTICE_SECONDS:
                noticed = now
                self.get_logger().info(f"waiting for {', '.join(names)}")


def main() -> None:
    allow_large_images()
    with running() as spinner:
        player = PlayerNode(spinner)
        settings = player.settings
        with open_input(
            settings.data,
            settings,
            prefer_images=settings.prefer_images,
            undistort=settings.undistort,
        ) as source:
            player.play(source)
        player.finish()
