"""Designers that solve an optimal-control problem."""
