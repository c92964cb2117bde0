# Normal forwards, stepped exactly.
_target_: dml_lightning.Bachelier
vol: 0.2          # in the spot's units; one number, or one for each asset
rate: 0.0
assets: 1
correlation: 0.0  # one number for every pair, or a matrix
