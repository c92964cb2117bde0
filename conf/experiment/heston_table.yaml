# @package _global_
# The paper's Heston table, by the length of a step.
defaults:
  - override /product: heston
  - override /recipe: paper

figure: heston_table
replications: 30
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      product.maturity: 1,2.5,5
      labels: none,lrm
