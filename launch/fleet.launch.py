"""The node that aligns the maps of running robots. docs/fleet.md says how to start those."""

from dcsam_ros.ros.bringup import description, fleet


def generate_launch_description():
    return description.describe(fleet.plan, fleet.FleetArguments())
