# @package _global_
# Auto labels, Sobol draws, Gauss-Newton (the default).
defaults:
  - /labels: auto
  - /model: tuned
  - /optimizer: gauss_newton
  - /sampling: sobol
  - _self_

weighting: local_noise  # of the loss terms: scale, noise or local_noise
