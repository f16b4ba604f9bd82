"""Solving the map. `Backend` alone calls the solver; the rest reads its `MapEstimate`."""
