"""The figure and the table of each named experiment."""
