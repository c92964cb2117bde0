# Pathwise deltas; biased where the payoff is discontinuous.
_target_: dml_lightning.Pathwise
