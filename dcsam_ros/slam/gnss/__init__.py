"""Ties the map to the Earth with GNSS fixes. docs/gnss.md describes the method."""
