"""This package makes the plans from which the solver starts."""
