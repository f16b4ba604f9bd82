"""The files that hold a bag's messages as bytes: MCAP, sqlite3 and ROS 1."""
