"""Measurement models. A new sensor starts here."""
