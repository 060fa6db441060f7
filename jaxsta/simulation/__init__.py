"""Runs and ensembles of runs. The only layer that calls diffrax."""
