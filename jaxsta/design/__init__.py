"""This package holds optimisers, and whatever else needs the simulator to be built."""
