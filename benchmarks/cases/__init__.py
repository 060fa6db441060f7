"""These are the problems that the benchmarks share."""
