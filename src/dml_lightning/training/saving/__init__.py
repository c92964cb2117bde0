"""Checkpoints, and a long fit that saves itself."""
