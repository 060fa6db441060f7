"""Optimisers and their linear algebra. They know no mechanics."""
