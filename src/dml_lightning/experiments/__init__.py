"""One run, sweeps, tracking and plots: the only home of Hydra and MLflow."""
