"""This package defines systems, limits and moves."""
