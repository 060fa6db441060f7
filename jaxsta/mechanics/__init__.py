"""Systems, limits and moves."""
