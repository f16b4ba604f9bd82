"""The converters of `make_log.py`. Each reads a public data set, and writes a log."""
