"""Designers that prescribe the motion, and work out the input."""
