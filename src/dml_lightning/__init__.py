"""Differential machine learning: fast pricers with good Greeks from simulated labels."""
