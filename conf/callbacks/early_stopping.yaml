# Stop once validation_rmse has not fallen for `patience` epochs.
early_stopping:
  _target_: pytorch_lightning.callbacks.EarlyStopping
  monitor: validation_rmse  # or loss
  patience: 20
  min_delta: null  # the least fall that counts; null takes 0.5% of the best score
