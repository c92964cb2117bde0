"""The network and the trained pricer. Nothing here imports Lightning, Hydra or MLflow."""
