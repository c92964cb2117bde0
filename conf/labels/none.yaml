# Prices alone.
_target_: dml_lightning.NoLabels
