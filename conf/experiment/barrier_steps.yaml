# @package _global_
# The paper's table of the barrier's errors by its number of dates.
defaults:
  - override /product: barrier
  - override /recipe: paper

figure: barrier_steps
replications: 30
paths: 10
product:
  payoff:
    strike: 0.0
hydra:
  mode: MULTIRUN
  sweeper:
    grids:  # the dates stay a third of a year apart
      - {product.steps: 2, product.maturity: 0.6666666666666666}
      - {product.steps: 4, product.maturity: 1.3333333333333333}
      - {product.steps: 8, product.maturity: 2.6666666666666665}
      - {product.steps: 16, product.maturity: 5.333333333333333}
