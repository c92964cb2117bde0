"""Jobs, sweeps, tracking, reports and the command line."""
