"""This package answers questions that take many sweeps, of members that it chooses itself."""
