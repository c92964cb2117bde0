# Adam with the authors' piecewise-linear learning rate.
_target_: dml_lightning.Adam
epochs: 100
learning_rate: 0.1  # the peak
schedule: piecewise
batch_size: null    # null takes max(256, samples / 16)
