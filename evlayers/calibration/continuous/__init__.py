"""Calibration of a site that runs on through time, with no roster and with its real bill."""
