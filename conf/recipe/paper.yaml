# @package _global_
# The authors' recipe: lrm labels, independent draws, Adam.
defaults:
  - /labels: lrm
  - /model: paper
  - /optimizer: adam
  - /sampling: independent
  - _self_

weighting: scale  # of the loss terms: scale, noise or local_noise
