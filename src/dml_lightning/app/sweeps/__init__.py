"""Hydra: its entry point, and the sweepers and launchers that plug into it."""
