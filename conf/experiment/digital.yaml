# @package _global_
# The paper's digital: no labels, pathwise and LRM.
defaults:
  - override /product: digital
  - override /recipe: paper

figure: digital
replications: 30
samples: 512
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      product.maturity: 0.3333333333333333,1  # the text says 1/3, and the figure's errors fit 1
      labels: none,pathwise,lrm
