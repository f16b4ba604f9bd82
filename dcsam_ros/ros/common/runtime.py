"""How every node starts, keeps time and ends."""

import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import rclpy
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions
from rclpy.timer import Timer

from dcsam_ros.errors import one_line
from dcsam_ros.io.params.presets import share_folder
from dcsam_ros.io.signals import stop_signals


class Stopped(Exception):
    """A signal asked the node to end."""


class Spinner:
    """Runs callbacks, and lets a signal end the process only between two of them."""

    def __init__(self) -> None:
        self._stop = threading.Event()
        for number in stop_signals():
            signal.signal(number, lambda *_: self._stop.set())
        # With rclpy's own handlers, nothing could be published after Ctrl-C.
        rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
        self.executor = SingleThreadedExecutor()

    def spin_once(self, timeout: float = 0.1) -> None:
        if self._stop.is_set():
            raise Stopped
        self.executor.spin_once(timeout)

    def spin(self, node: Node) -> None:
        self.executor.add_node(node)
        while True:
            self.spin_once()


@contextmanager
def running() -> Iterator[Spinner]:
    """The body of a node's `main`. A signal exits with 0, and an error with one line."""
    spinner = Spinner()
    try:
        yield spinner
    except Stopped:
        pass
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        sys.exit(f"error: {one_line(error)}")
    finally:
        # A terminal and a launch file each send a signal; the second must not spoil the exit.
        ignore_signals()
        rclpy.try_shutdown()


def ignore_signals() -> None:
    for number in stop_signals():
        signal.signal(number, signal.SIG_IGN)


def allow_large_images() -> None:
    """Give Fast DDS the room to publish images whole. Call this before ROS starts."""
    # Jazzy's Fast DDS reads the older variable. A user's own profile comes first.
    variables = ("FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE")
    if not any(map(os.environ.get, variables)):
        variable = variables[0] if os.environ.get("ROS_DISTRO") == "jazzy" else variables[1]
        os.environ[variable] = str(share_folder() / "config" / "large_images.xml")


def every(node: Node, seconds: float, callback: Callable[[], None]) -> Timer:
    """A timer that keeps running while simulated time stands still."""
    return node.create_timer(seconds, callback, clock=Clock(clock_type=ClockType.STEADY_TIME))
