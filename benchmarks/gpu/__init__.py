"""Sweeps on a GPU: their results and speed, or without one all that can be counted."""
