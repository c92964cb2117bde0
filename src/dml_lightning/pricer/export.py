"""A pricer as an ONNX graph."""

import json
import logging
import os
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.fx.experimental.proxy_tensor import make_fx

from dml_lightning.errors import InputError
from dml_lightning.files import atomic_path
from dml_lightning.messages import reason
from dml_lightning.pricer.module_network import ModuleNetwork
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
        return price, delta, gamma, gradient, pricer.outside(inputs)


def export_onnx(pricer: Pricer, path: str | os.PathLike[str]) -> None:
    """Write one float64 graph from `inputs` (n, inputs) to `OUTPUTS`, for any n.

    The names of the input columns are in the model's metadata, as JSON under "inputs".
    """
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Export needs the onnx extra: pip install 'dml-lightning[onnx]'")
    example = pricer.domain.centre.repeat(7, 1)
    logger = logging.getLogger("torch.onnx")
    level = logger.level
    logger.setLevel(logging.ERROR)
    graph: torch.nn.Module = _Graph(pricer).eval()
    own = isinstance(pricer.network, ModuleNetwork)
    try:
        with warnings.catch_warnings(action="ignore"):
            if own:  # the exporter cannot follow autograd, so its operations are recorded first
                table = torch.export.default_decompositions().materialize()
                plain: Any = {op: parts for op, parts in table.items() if "backward" in str(op)}
                record = make_fx(graph, plain, "symbolic", _allow_non_fake_inputs=True)
                graph = record(example).eval()
            program = torch.onnx.export(
                graph,
                (example,),
                input_names=["inputs"],
                output_names=OUTPUTS,
                dynamic_shapes=({0: torch.export.Dim("n")},),
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    except Exception as error:
        if own:
            cause: BaseException = error
            while cause.__cause__ is not None:
                cause = cause.__cause__
            raise InputError(f"Your module cannot be exported to ONNX: {reason(cause)}") from error
        raise
    finally:
        logger.setLevel(level)
    assert program is not None
    _without_fusions(program.model.graph)
    for node in program.model.graph:
        node.metadata_props.clear()  # stack traces, with this machine's paths
    program.model.metadata_props["inputs"] = json.dumps(pricer.inputs)
    with atomic_path(path) as scratch:
        program.save(scratch, external_data=False)
        if own and find_spec("onnxruntime"):
            _try_out(scratch)


def _without_fusions(graph: Any) -> None:
    """Put a Sum of one term, which is a copy, on each side of every matrix product.

    Up to 1.25, ONNX Runtime fuses a MatMul with a transpose or a scaling beside it, into a kernel
    that has no float64, and then refuses the graph. It would remove an Identity first.
    """
    from onnxscript import ir

    for node in [node for node in graph if node.op_type == "MatMul"]:
        factors = [ir.Node("", "Sum", [value]) for value in node.inputs]
        product = ir.Node("", "MatMul", [factor.outputs[0] for factor in factors])
        graph.insert_before(node, [*factors, product])
        copy = ir.Node("", "Sum", product.outputs)
        ir.convenience.replace_nodes_and_values(
            graph, product, [node], [copy], node.outputs, copy.outputs
        )


def _try_out(path: Path) -> None:
    """Refuse a graph that needs an operation which ONNX Runtime lacks in float64."""
    try:
        import_module("onnxruntime").InferenceSession(path, providers=["CPUExecutionProvider"])
    except Exception as error:  # its errors share no other base
        raise InputError(
            f"ONNX Runtime cannot run your module in float64 ({reason(error)}). Use another "
            "activation, such as nn.SiLU, nn.Softplus or nn.Tanh."
        ) from error
