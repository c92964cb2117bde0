# @package _global_
# The paper's portfolio gamma, by labels and sample size.
defaults:
  - override /product: portfolio
  - override /recipe: paper

figure: gamma
replications: 30
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      samples: 512,1024,2048,4096
      labels: none,pathwise,lrm,pw_lr
