"""The dynamics: how the spots move from step to step."""
