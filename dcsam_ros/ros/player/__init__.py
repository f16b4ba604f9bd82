"""The node that plays a recording to the others."""
