"""Judges a run from its inputs and its estimate, with no truth, and says what to change."""
