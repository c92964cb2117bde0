# Likelihood-ratio deltas and gammas.
defaults:
  - lrm
  - _self_

gamma: true
