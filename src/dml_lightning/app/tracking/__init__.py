"""Publishing runs to MLflow, its dashboard, and serving."""
