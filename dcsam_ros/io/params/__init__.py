"""Presets, parameter files and the nodes' own settings."""
