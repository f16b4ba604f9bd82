"""What has been measured, as plain data that lists its own factors. It never solves."""
