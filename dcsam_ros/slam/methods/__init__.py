"""The two methods, each of which runs the other packages' steps in its own order."""
