"""Kicks, laser pulses and the absorbing boundary."""
