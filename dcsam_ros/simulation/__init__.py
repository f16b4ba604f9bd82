"""Seeded drives through a simulated town or room, with their ground truth."""

from dcsam_ros.simulation.drive import Drive, Truth, simulate, write_drive
from dcsam_ros.simulation.scenario import Room, Scenario

__all__ = ["Drive", "Room", "Scenario", "Truth", "simulate", "write_drive"]
