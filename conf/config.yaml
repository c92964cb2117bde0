defaults:
  - _self_
  - product: digital
  - recipe: tuned
  - loss: null
  - callbacks: null
  - logger: null
  - experiment: null
  - override hydra/sweeper: grids

lambda: 1.0        # weight of the delta loss
lambda_gamma: 0.5  # weight of the gamma loss
seed: 0            # replication i uses seed + i
replications: 1
samples: ${oc.select:product.samples,null}  # training inputs; null chooses by the product
paths: ${oc.select:product.paths,null}      # for each of them; null likewise
target_error: null  # the largest price error wanted; labels and network then grow until it is met
max_seconds: null   # the time for labels and fit, all of which is used unless target_error is met
figure: null       # a sweep's own figure, which an experiment names

loss:
  terms: {}        # further terms by their names, each with a _target_ and a weight
metrics: {}        # your own by their names, each with a function of (pricer, labels) as _target_

pilot:             # choose lambda on a small sample first, as in pilot.lambdas=[0.1,1,10]
  lambdas: null
  samples: 512
  replications: 8

reference:         # the Monte Carlo reference, for a product with no exact method
  paths: null      # paths for each test point; null chooses, and 0 turns it off

trainer:           # passed to Lightning's Trainer; add any other argument with +trainer.NAME=
  accelerator: auto
  devices: 1
  precision: 32-true
  max_epochs: null  # null takes optimizer.epochs

tracking:
  uri: null        # null takes MLFLOW_TRACKING_URI, else mlflow.db in the launch folder
  experiment: null  # null takes MLFLOW_EXPERIMENT_NAME, else dml_lightning
  log_model: false  # also log the pricer as a model that `mlflow models serve` can serve

hydra:
  job:
    name: dml_lightning
  hydra_logging:
    root:
      level: WARNING  # a sweep prints its own progress
  run:             # the microseconds keep apart commands that start together
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
  sweep:
    dir: multirun/${now:%Y-%m-%d}/${now:%H-%M-%S_%f}
