# @package _global_
# The paper's smoothed digital, by the width of the ramp.
defaults:
  - override /product: digital
  - override /recipe: paper

figure: smoothing
replications: 30
hydra:
  mode: MULTIRUN
  sweeper:
    grids:
      - labels: smoothed
        labels.width: 0.05,0.1,0.25,0.5,1,2,4
      - labels: none,lrm
