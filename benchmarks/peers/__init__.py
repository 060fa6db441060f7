"""Other programs solve the same problems here, for comparison."""
