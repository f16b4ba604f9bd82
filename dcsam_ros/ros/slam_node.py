"""The SLAM node: parameters, lifecycle and services round `LiveMapping`."""

from contextlib import closing

from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from std_srvs.srv import Trigger

from dcsam_ros.errors import DcsamError
from dcsam_ros.io.node_settings import SlamNodeSettings
from dcsam_ros.io.presets import SLAM_NODE, load_config, load_settings
from dcsam_ros.ros.live_mapping import LiveMapping
from dcsam_ros.ros.parameters import NODE_OPTIONS, Parameters
from dcsam_ros.ros.runtime import running

_SUCCESS, _FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class SlamNode(LifecycleNode):
    """It listens while it is active. Cleaning up, shutting down or a signal writes the run."""

    def __init__(self) -> None:
        super().__init__(SLAM_NODE, **NODE_OPTIONS)
        given = Parameters(self)
        self._config = given.declare(load_config(given.config))
        own = load_settings(SlamNodeSettings(), given.config, SLAM_NODE, beside=self._config)
        settings = given.declare(own)
        given.check_rest()
        self._mapping = LiveMapping(self, self._config, settings)
        self.create_service(Trigger, "~/finish", self._on_finish)
        if settings.autostart:
            self.trigger_configure()
            self.trigger_activate()

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.listen()
        self.get_logger().info(f"mapping {', '.join(self._config.objects.classes)}")
        return _SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.stop_listening()
        return _SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        return _SUCCESS if self._mapping.finish().success else _FAILURE

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.stop_listening()
        return self.on_cleanup(state)

    def close(self) -> None:
        try:
            outcome = self._mapping.finish()
        finally:
            self._mapping.close()
        if not outcome.success:
            raise DcsamError(outcome.message)

    def _on_finish(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._mapping.has_begun:
            response.success, response.message = self._mapping.finish()
        else:
            response.message = "there has been no odometry in this run"
        return response


def main() -> None:
    with running() as spinner, closing(SlamNode()) as node:
        spinner.spin(node)
