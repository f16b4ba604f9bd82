"""The text formats that logs, data sets and results are made of."""
