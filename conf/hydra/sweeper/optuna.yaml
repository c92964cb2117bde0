# A search over interval(...) and choice(...), with Optuna.
_target_: hydra_plugins._dml_lightning.OptunaSweeper
_convert_: all
n_trials: 20
n_jobs: null             # trials at a time; null is as many as the launcher runs
metric: validation_rmse  # any key of metrics.json, such as a metric of your own
direction: minimize
sampler: {name: TPESampler}  # a class in optuna.samplers, and its arguments
seed: 0
params: {}               # as on the command line, such as {lambda: "interval(0.1,10)"}
