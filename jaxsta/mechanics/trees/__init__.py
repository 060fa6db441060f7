"""This package has rigid bodies in a tree, and the quick algorithms for their dynamics."""
