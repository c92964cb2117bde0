"""A pricer as one C99 source file: `template.c`, with its sizes and weights filled in."""

import os
import re
import textwrap
from importlib.metadata import version
from importlib.resources import files
from string import Template
from typing import Any, NoReturn

import torch

from dml_lightning.errors import InputError
from dml_lightning.files import write_text
from dml_lightning.pricer.network import Network
from dml_lightning.pricer.pricer import Pricer

_SHARE = "const double share = 1 / (1 + exp(-x)), rise = share * (1 - share);"
_ACTIVATIONS = {  # any set-up, then the value and its first two derivatives
    "silu": (_SHARE, "x * share", "share + x * rise", "rise * (2 + x * (1 - 2 * share))"),
    "softplus": (_SHARE, "x > 20 ? x : log1p(exp(x))", "share", "rise"),  # 20 is torch's threshold
    "sigmoid": (_SHARE, "share", "rise", "rise * (1 - 2 * share)"),
    "tanh": ("const double y = tanh(x);", "y", "1 - y * y", "-2 * y * (1 - y * y)"),
    "relu": ("const double y = x < 0 ? 0 : x;", "y", "x > 0", "0"),
}


def export_c(pricer: Pricer, path: str | os.PathLike[str], prefix: str = "pricer") -> None:
    """Write one C99 file, also valid as C++, that gives the price, Greeks and range flag of a row.

    Its function is `<prefix>_evaluate`, and its first comment says how to call it. Pricers with
    different prefixes link into one program.
    """
    network = pricer.network
    if not isinstance(network, Network):
        refuse_module(network.name)
    if not re.fullmatch(r"[a-z](_?[A-Za-z0-9]){0,30}", prefix):
        raise InputError(
            f"The prefix must be a C name that starts with a small letter, such as phoenix_3, "
            f"not {prefix!r}."
        )
    networks = [_network(pricer, network, index) for index in range(pricer.replications)]
    setup, value, slope, curvature = _ACTIVATIONS[network.activation]
    lines = [setup, f"*slope = {slope};", f"*curvature = {curvature};", f"return {value};"]
    doubles = 7 * len(pricer.inputs) + 2 * network.inputs + (4 * network.depth + 5) * network.width
    text = Template(files(__package__).joinpath("template.c").read_text("utf-8")).substitute(
        version=version("dml-lightning"),
        name=prefix,
        NAME=prefix.upper(),
        stack=1 + 8 * doubles // 1000,
        inputs=len(pricer.inputs),
        assets=pricer.assets,
        axes=network.inputs,
        width=network.width,
        depth=network.depth,
        regions=len(networks[0][0][0]),
        networks=pricer.replications,
        names=", ".join(map(_literal, pricer.inputs)),
        weights=_initializer(networks),
        activation=network.activation,
        activate=textwrap.indent("\n".join(lines), "    "),
        nonnegative=int(pricer.exact.nonnegative),
        flat_floor=int(pricer.exact.flat_floor),
        **_limits(pricer),
    )
    write_text(path, text)


def refuse_module(name: str) -> NoReturn:
    """Say why the pricer of the module `name` has no C form."""
    raise InputError(
        f"This pricer's network is your own module, {name}, and only the built-in network can be "
        "written as C. Export it with --onnx, or train with model=tuned."
    )


def _limits(pricer: Pricer) -> dict[str, str]:
    """The arrays of the domain and of the knock-out."""
    domain, knock_out, inputs = pricer.domain, pricer.exact.knock_out, len(pricer.inputs)
    never_met = torch.eye(inputs + 1)[-1:]  # a barrier of a constant 1, as C has no empty arrays
    low, high = domain.box
    arrays = {
        "low": low,
        "high": high,
        "centre": domain.centre,
        "ellipsoid": domain.ellipsoid.flatten(),
        "logarithmic": torch.zeros(inputs) if domain.logarithmic is None else domain.logarithmic,
        "barriers": never_met if domain.barriers is None else domain.barriers,
        "knock_outs": never_met if knock_out is None else knock_out.barriers,
        "rebate": torch.zeros(3, inputs + 1) if knock_out is None else knock_out.rebate,
    }
    counts = {f"{name}_count": str(len(arrays[name])) for name in ("barriers", "knock_outs")}
    return counts | {name: _initializer(array.tolist()) for name, array in arrays.items()}


def _network(pricer: Pricer, network: Network, index: int) -> list[Any]:
    """The members of one replication's struct."""
    scaling, transform = pricer.scaling, pricer.scaling.warp
    *hidden, (last, last_bias) = network.layers(pricer.weights[index : index + 1])
    regions = torch.zeros(len(pricer.inputs), 1, 3)  # C has no empty arrays
    if transform is not None and transform.slope.numel():
        regions = torch.stack([each[index] for each in vars(transform).values()], 2)
    members = [
        regions,
        scaling.input_mean[index],
        scaling.projection[index].flatten(),
        torch.cat([matrix[0].T.flatten() for matrix, _ in hidden]),
        torch.stack([bias.flatten() for _, bias in hidden]),
        last.flatten(),
        last_bias.squeeze(),
        scaling.price_mean[index],
        scaling.price_scale[index],
    ]
    if not all(member.isfinite().all() for member in members):
        raise InputError("This pricer has weights that are not finite. Train it again.")
    return [member.tolist() for member in members]


def _initializer(values: Any) -> str:
    """Nested lists of floats in braces, each with the digits that give it back exactly."""
    if not isinstance(values, list):
        return repr(values)
    cells = [_initializer(value) for value in values]
    step = 1 if isinstance(values[0], list) and len("".join(cells)) > 100 else 4
    lines = (", ".join(cells[start : start + step]) for start in range(0, len(cells), step))
    return "{" + ",\n    ".join(lines) + "}"


def _literal(text: str) -> str:
    r"""A C string in which no quote, trigraph or line end of `text` can act.

    >>> print(_literal('vol "1y"??/'))
    "vol \0421y\042\077\077\057"
    """
    plain = re.sub(
        rb"[^\w .+-]", lambda byte: b"\\%03o" % byte[0][0], text.encode(errors="replace")
    )
    return f'"{plain.decode()}"'
