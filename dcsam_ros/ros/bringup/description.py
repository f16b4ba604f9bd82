"""Turns a plan into a launch description. Only the launch files import this."""

from collections.abc import Callable
from typing import Any, TypeVar

from ament_index_python.packages import get_packages_with_prefixes
from launch.actions import DeclareLaunchArgument, LogInfo, OpaqueFunction, Shutdown
from launch_ros.actions import Node

from dcsam_ros.errors import DcsamError
from dcsam_ros.io.params.presets import share_folder
from dcsam_ros.ros.bringup.plans import Arguments, Plan, Process, parsed
from launch import Action, LaunchContext, LaunchDescription

A = TypeVar("A", bound=Arguments)

# After Ctrl-C the SLAM node converges and writes its outputs, which may outlast launch's 5 s.
_PATIENCE_SECONDS = "600"


def describe(make_plan: Callable[[A], Plan], defaults: A) -> LaunchDescription:
    """Each setting of `defaults` becomes a launch argument."""

    def nodes(context: LaunchContext) -> list[Action]:
        arguments = parsed(defaults, context.launch_configurations)
        plan = make_plan(arguments)
        return [*map(_node, plan.processes), *([_rviz(plan)] if arguments.rviz else [])]

    declarations = [
        DeclareLaunchArgument(
            name,
            default_value=str(value).lower() if isinstance(value, bool) else str(value),
            description=rule.description,
        )
        for name, value, rule in defaults.parameters()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=nodes)])


def _node(process: Process) -> Node:
    def on_exit(event: Any, context: LaunchContext) -> list[Shutdown]:
        if context.is_shutdown:
            return []
        if event.returncode and process.required:
            # Only an exception gives `ros2 launch` a non-zero exit status.
            raise DcsamError(f"{process.executable} failed; its message is above")
        return [Shutdown(reason=f"{process.executable} has ended")] if process.required else []

    return Node(
        package="dcsam_ros",
        executable=process.executable,
        ros_arguments=process.ros_arguments(),
        output="screen",
        on_exit=on_exit,
        sigterm_timeout=_PATIENCE_SECONDS,
    )


def _rviz(plan: Plan) -> Action:
    if "rviz2" not in get_packages_with_prefixes():
        return LogInfo(msg="rviz2 is not installed, so there is no window")
    return Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(share_folder() / "rviz" / "dcsam.rviz")],
        parameters=[{"use_sim_time": plan.simulated_time}],
        remappings=[("/odom", plan.odometry_topic)],
    )
