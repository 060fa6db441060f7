"""This package holds designers that prescribe the motion, and work out the input."""
