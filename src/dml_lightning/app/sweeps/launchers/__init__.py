"""Where a sweep's jobs run: here, on cores, on GPUs or on Slurm."""
