# @package _global_
# The paper's basket digital: pathwise against LRM.
defaults:
  - override /product: basket
  - override /recipe: paper

figure: basket
replications: 4
samples: 131072
hydra:
  mode: MULTIRUN
  sweeper:
    grids:
      - labels: none,pathwise
      - labels: lrm
        labels.average: true
