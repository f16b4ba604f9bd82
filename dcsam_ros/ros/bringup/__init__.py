"""Starting the nodes together, from a launch file or as plain processes."""
