"""The terms of a loss: what a term sees, the built-in ones, and how a fit evaluates them."""
