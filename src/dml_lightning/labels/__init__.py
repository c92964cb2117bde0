"""Draws, estimators, label files and their audit."""
