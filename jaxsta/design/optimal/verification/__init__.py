"""This package checks a plan independently of the solver."""
