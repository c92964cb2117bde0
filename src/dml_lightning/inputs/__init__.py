"""A pricer's inputs: the spots, the numbers that vary, and how they are sampled."""
