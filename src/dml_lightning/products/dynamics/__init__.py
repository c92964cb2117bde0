"""Dynamics turn spots and normal draws into paths, by Gaussian steps."""
