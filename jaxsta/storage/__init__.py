"""This package keeps protocols and results in files."""
