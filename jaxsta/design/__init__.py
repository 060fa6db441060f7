"""Optimisers, and whatever else needs the simulator to be built."""
