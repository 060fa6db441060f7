"""This package defines what input to apply, and when. Protocols hold only data."""
