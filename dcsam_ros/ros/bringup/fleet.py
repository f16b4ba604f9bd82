"""The arguments and the plan of fleet.launch.py."""

from dataclasses import asdict, dataclass

from dcsam_ros.ros.bringup.plans import Plan, Process
from dcsam_ros.ros.fleet_node.settings import FleetSettings
from dcsam_ros.settings import setting


@dataclass(frozen=True)
class FleetArguments(FleetSettings):
    use_sim_time: bool = setting(False, "Follow /clock, if the robots do.")


def plan(arguments: FleetArguments) -> Plan:
    return Plan([Process("dcsam_fleet", asdict(arguments))], arguments.use_sim_time)
