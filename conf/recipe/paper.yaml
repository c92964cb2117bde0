# @package _global_
# The authors' recipe: lrm labels, independent draws, Adam.
defaults:
  - /labels: lrm
  - /model: paper
  - /optimizer: adam
  - /sampling: independent
  - _self_

weighting: scale  # divide each loss term by its label's mean square (scale) or by its noise (noise)
