# Berner, Dablander and Grohs's basket put, over 53 inputs, as an SDE of your own.
defaults:
  - payoff: put
  - spots: uniform
  - _self_

_target_: dml_lightning.Product
spot: 9.5
maturity: 0.5
steps: 25  # the published problem is that of these Euler steps
max_step: null
today: null
vary:
  maturity: [0.0, 1.0]
  strike: [10.0, 12.0]
  sigma_each: [0.1, 0.6]
  mu_each: [0.1, 0.6]
dynamics:
  _target_: dml_lightning.Euler
  drift: {_target_: dml_lightning.models.affine.drift, _partial_: true}
  diffusion: {_target_: dml_lightning.models.affine.diffusion, _partial_: true}
  assets: 3
  sigma:
    - [[0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35]]
    - [[0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35]]
    - [[0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35]]
  mu: [[0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35], [0.35, 0.35, 0.35, 0.35]]
payoff:
  strike: 11.0
spots:  # 9 to 10
  low: 0.9473684210526315
  high: 1.0526315789473684
samples: null
paths: null
