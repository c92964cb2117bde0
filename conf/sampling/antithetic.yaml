# Paths in mirrored pairs.
_target_: dml_lightning.Antithetic
