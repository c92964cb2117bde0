# Adam with the cosine decay from 1e-3 to 1e-6 of the paper's footnote.
defaults:
  - adam
  - _self_

epochs: 2000  # 100 leave the digital far from fitted
learning_rate: 0.001
schedule: cosine
