"""Which objects are the same: nearby, at the end of a loop, or in a saved map."""
