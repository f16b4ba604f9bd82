"""The SLAM node: parameters, lifecycle and services round `RunController`."""

import gc
import os
from contextlib import closing
from pathlib import Path

from nav_msgs.srv import LoadMap
from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.lifecycle import LifecycleNode, LifecycleState, TransitionCallbackReturn
from std_srvs.srv import Trigger

from dcsam_ros.errors import DcsamError
from dcsam_ros.io.params.node_settings import SlamNodeSettings
from dcsam_ros.io.params.presets import SLAM_NODE, load_config, load_settings
from dcsam_ros.ros.common.parameters import NODE_OPTIONS, Parameters
from dcsam_ros.ros.common.runtime import running
from dcsam_ros.ros.slam_node.run_controller import RunController
from dcsam_ros.slam.config import EVERY_CLASS

_SUCCESS, _FAILURE = TransitionCallbackReturn.SUCCESS, TransitionCallbackReturn.FAILURE


class SlamNode(LifecycleNode):
    """It listens while it is active. Cleaning up, shutting down or a signal writes the run."""

    def __init__(self) -> None:
        super().__init__(SLAM_NODE, **NODE_OPTIONS)
        given = Parameters(self)
        namespace = self.get_namespace()
        self._config = given.declare(load_config(given.config, namespace))
        own = load_settings(SlamNodeSettings(), given.config, SLAM_NODE, self._config, namespace)
        self._settings = settings = given.declare(own)
        given.check_rest()
        self._mapping = RunController(self, self._config, settings)
        # In the default group, a service that awaits the estimator would hold up the odometry.
        group = ReentrantCallbackGroup()
        for kind, name, callback in (
            (Trigger, "save", self._on_save),
            (LoadMap, "load", self._on_load),
            (Trigger, "finish", self._on_finish),
            (Trigger, "reset", self._on_reset),
            (Trigger, "pause", self._on_pause),
            (Trigger, "resume", self._on_resume),
        ):
            self.create_service(kind, f"~/{name}", callback, callback_group=group)
        if settings.autostart:
            self.trigger_configure()
            self.trigger_activate()

    def on_activate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.listen()
        job = "localising by" if self._settings.localize else "mapping"
        remark = "" if self._settings.out else "; nothing is saved, because 'out' is not set"
        classes = (
            "every class but people and animals" if name == EVERY_CLASS else name
            for name in self._config.objects.classes
        )
        self.get_logger().info(f"{job} {', '.join(classes)}{remark}")
        return _SUCCESS

    def on_deactivate(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.stop_listening()
        return _SUCCESS

    def on_cleanup(self, state: LifecycleState) -> TransitionCallbackReturn:
        return _SUCCESS if self._mapping.wait(self._mapping.finish()).success else _FAILURE

    def on_shutdown(self, state: LifecycleState) -> TransitionCallbackReturn:
        self._mapping.stop_listening()
        return self.on_cleanup(state)

    def close(self) -> None:
        try:
            outcome = self._mapping.wait(self._mapping.finish(last=True))
        finally:
            self._mapping.close()
        if not outcome.success:
            raise DcsamError(outcome.message)

    async def _on_save(self, *_: object) -> Trigger.Response:
        success, message = await self._mapping.save()
        return Trigger.Response(success=success, message=message)

    async def _on_load(self, request: LoadMap.Request, _: object) -> LoadMap.Response:
        """This type has no field for a message, so the cause of a failure is in the log."""
        path = request.map_url.removeprefix("file://")
        if (await self._mapping.load(Path(path))).success:
            return LoadMap.Response(result=LoadMap.Response.RESULT_SUCCESS)
        if os.path.isfile(os.path.expanduser(path)):  # noqa: PTH111, PTH113 (these never raise)
            return LoadMap.Response(result=LoadMap.Response.RESULT_INVALID_MAP_DATA)
        return LoadMap.Response(result=LoadMap.Response.RESULT_MAP_DOES_NOT_EXIST)

    async def _on_finish(self, *_: object) -> Trigger.Response:
        success, message = await self._mapping.finish()
        if not message:
            success, message = False, "there has been no odometry in this run"
        return Trigger.Response(success=success, message=message)

    async def _on_reset(self, *_: object) -> Trigger.Response:
        success, message = await self._mapping.finish(keep=False)
        return Trigger.Response(success=success, message=message or "the run is discarded")

    def _on_pause(self, *_: object) -> Trigger.Response:
        self._mapping.pause(True)
        return Trigger.Response(success=True, message="detections are ignored; poses go on")

    def _on_resume(self, *_: object) -> Trigger.Response:
        self._mapping.pause(False)
        return Trigger.Response(success=True, message="detections are used")


def main() -> None:
    with running() as spinner, closing(SlamNode()) as node:
        gc.freeze()  # a full collection of all that is imported would hold up a pose
        spinner.spin(node)
