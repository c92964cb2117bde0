"""A pricer as an ONNX graph."""

import json
import logging
import os
import warnings
from importlib.util import find_spec

import torch
from torch import Tensor

from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path
from dml_lightning.pricer.pricer import Pricer

OUTPUTS = ["price", "delta", "gamma", "sensitivities", "outside_range"]
_OPSET = 18


class _Graph(torch.nn.Module):
    def __init__(self, pricer: Pricer) -> None:
        super().__init__()
        self.pricer = pricer

    def forward(self, inputs: Tensor) -> tuple[Tensor, ...]:
        pricer = self.pricer
        price, gradient, gamma = (each.mean(0) for each in pricer.evaluate(inputs, order=2))
        delta = gradient[:, : pricer.assets].clone()
        return price, delta, gamma, gradient, pricer.training_range.outside(inputs)


def export_onnx(pricer: Pricer, path: str | os.PathLike[str]) -> None:
    """Write one float64 graph from `inputs` (n, inputs) to `OUTPUTS`, for any n.

    The names of the input columns are in the model's metadata, as JSON under "inputs".
    """
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Export needs the onnx extra: pip install 'dml-lightning[onnx]'")
    example = pricer.training_range.centre.repeat(7, 1)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Graph(pricer).eval(),
                (example,),
                input_names=["inputs"],
                output_names=OUTPUTS,
                dynamic_shapes=({0: torch.export.Dim("n")},),
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    for node in program.model.graph:
        node.metadata_props.clear()  # stack traces, with this machine's paths
    program.model.metadata_props["inputs"] = json.dumps(pricer.inputs)
    with atomic_path(path) as scratch:
        program.save(scratch, external_data=False)
