# Bachelier with the vol that gives the mean of 20 assets a vol of 0.2.
defaults:
  - bachelier
  - _self_

vol: 0.8944271909999159
