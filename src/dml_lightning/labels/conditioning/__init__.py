"""Conditional Monte Carlo: discontinuities integrated out of a payoff."""
