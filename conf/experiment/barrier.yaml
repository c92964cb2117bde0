# @package _global_
# The paper's barrier prices and deltas, averaged over 10 fits.
defaults:
  - override /product: barrier
  - override /recipe: paper

figure: barrier
replications: 10
product:
  payoff:
    strike: 0.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      labels: none,pathwise,lrm
