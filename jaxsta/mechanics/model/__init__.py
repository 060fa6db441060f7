"""This package holds what a user says of a machine, before any equation is formed."""
