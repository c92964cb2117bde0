"""Finding the discontinuities in users' code, by running it once under a tracer."""
