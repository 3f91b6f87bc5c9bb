"""Neighbourhoods, and the states that a calibration prepares. Internal."""
