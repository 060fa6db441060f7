"""Protocols and results in files."""
