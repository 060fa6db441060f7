"""This package simulates runs, and ensembles of them. It is the only layer that calls diffrax."""
