"""A payoff is a function of a path."""
