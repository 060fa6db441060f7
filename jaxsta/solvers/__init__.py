"""This package holds optimisers and their linear algebra. They know no mechanics."""
