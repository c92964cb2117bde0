# Pathwise deltas; biased where the payoff jumps.
_target_: dml_lightning.Pathwise
