"""Calibration on separate days, each with a known roster and a peak of its own."""
