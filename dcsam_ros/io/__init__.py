"""Files in and out: logs, data sets, presets and results."""
