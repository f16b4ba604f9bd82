"""Settings as declared, described and validated ROS parameters."""

import math
import sys
from array import array
from typing import Any, TypeVar

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.node import Node

from dcsam_ros.errors import ConfigError
from dcsam_ros.io.params.presets import changed, is_ros_parameter, load_settings, nearest_name
from dcsam_ros.settings import Rule, Settings

S = TypeVar("S", bound=Settings)
T = TypeVar("T", bound=Settings)

# What a node's constructor needs, so that `Parameters` can see every value given to it.
NODE_OPTIONS: dict[str, Any] = {"automatically_declare_parameters_from_overrides": True}


class Parameters:
    """The values that a node was started with."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._known: list[str] = []
        self._given = {
            name: list(parameter.value) if isinstance(parameter.value, array) else parameter.value
            for name, parameter in node.get_parameters_by_prefix("").items()
            if not is_ros_parameter(name)
        }

    @property
    def config(self) -> str:
        """The preset or file that the other values change."""
        return str(self._given.get("config") or "kitti")

    def declare(self, defaults: S) -> S:
        """Declare every setting as a read-only parameter, and return the values in force."""
        names = [name for name, _, _ in defaults.parameters()]
        given = {name: self._given.pop(name) for name in names if name in self._given}
        settings = changed(defaults, given)
        for name, value, rule in settings.parameters():
            if name in given:
                self._node.undeclare_parameter(name)
            plain = list(value) if isinstance(value, tuple) else value
            self._node.declare_parameter(name, plain, _described(value, rule), ignore_override=True)
        self._known += names
        return settings

    def check_rest(self) -> None:
        """Refuse a misspelt name. Any other may be meant for every node of a launch file."""
        for name in self._given:
            likely = nearest_name(name, self._known)
            nearest = likely or nearest_name(name, self._known, cutoff=0.0)
            message = f"unknown setting '{name}'; did you mean '{nearest}'?"
            if likely:
                raise ConfigError(message)
            self._node.get_logger().warning(message)


def declare_from_file(node: Node, section: str, first: S, second: T) -> tuple[S, T]:
    """Declare two groups of settings that share a section of the file which `config` names."""
    given = Parameters(node)
    namespace = node.get_namespace()
    first = given.declare(load_settings(first, given.config, section, second, namespace))
    second = given.declare(load_settings(second, given.config, section, first, namespace))
    given.check_rest()
    return first, second


def _described(value: object, rule: Rule) -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=rule.description, read_only=True)
    if type(value) is float:
        low, high = max(rule.low, -sys.float_info.max), min(rule.high, sys.float_info.max)
        limits = FloatingPointRange(from_value=float(low), to_value=float(high))
        descriptor.floating_point_range = [limits]
    elif type(value) is int:
        low, high = max(rule.low, -sys.maxsize), min(rule.high, sys.maxsize)
        descriptor.integer_range = [IntegerRange(from_value=math.ceil(low), to_value=int(high))]
    if rule.choices:
        descriptor.additional_constraints = f"One of {', '.join(rule.choices)}."
    elif rule.positive:
        descriptor.additional_constraints = "Above 0."
    return descriptor
