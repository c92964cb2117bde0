defaults:
  - _self_
  - product: digital
  - recipe: tuned
  - experiment: null

lambda: 1.0        # weight of the delta loss
lambda_gamma: 0.5  # weight of the gamma loss
seed: 0            # replication i uses seed + i
replications: 1

reference:         # the Monte Carlo reference, for a product with no exact method
  paths: null      # paths for each test point; null chooses by the product's cost

trainer:           # passed to Lightning's Trainer; add any other argument with +trainer.NAME=
  accelerator: auto
  devices: 1
  precision: 32-true
  max_epochs: null  # null takes optimizer.epochs

tracking:
  uri: null        # null takes MLFLOW_TRACKING_URI, else mlflow.db in the launch folder
  experiment: dml_lightning
