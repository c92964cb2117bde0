"""Rounds of labels and fit towards `target_error` or `max_seconds`."""
