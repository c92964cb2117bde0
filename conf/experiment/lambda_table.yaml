# @package _global_
# The paper's table of the digital's error by lambda.
defaults:
  - override /product: digital
  - override /recipe: paper

figure: lambda_table
replications: 30
product:
  maturity: 1.0
hydra:
  mode: MULTIRUN
  sweeper:
    params:
      samples: 1024,8192
      lambda: 0.1,0.25,0.5,1,2,5,10
