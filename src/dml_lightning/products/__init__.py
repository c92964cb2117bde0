"""Dynamics, payoffs, and exact prices of their pairs."""
