"""Seeded drives through a simulated town, with their ground truth."""

from dcsam_ros.simulation.drive import Drive, Truth, simulate, write_drive
from dcsam_ros.simulation.scenario import Scenario

__all__ = ["Drive", "Scenario", "Truth", "simulate", "write_drive"]
