# Independent draws, as in the paper.
_target_: dml_lightning.Independent
