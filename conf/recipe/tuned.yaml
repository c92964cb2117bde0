# @package _global_
# Auto labels, Sobol draws, Gauss-Newton (the default).
defaults:
  - /labels: auto
  - /model: tuned
  - /optimizer: gauss_newton
  - /sampling: sobol
  - _self_

weighting: noise  # divide each loss term by its label's mean square (scale) or by its noise (noise)
