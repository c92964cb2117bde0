"""A pricer's errors against true values. Nothing here feeds back into a fit."""

from collections.abc import Iterator, Mapping

from torch import Tensor

from dml_lightning.columns import delta_name
from dml_lightning.labels.labels import Labels, pick_pairs
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.validation.reference import Truth

MARGIN = 3  # an error is resolved if the reference's own is this much smaller
BOUND = 2  # standard errors that an upper bound adds


def rmse(pricer: Pricer, truth: Truth | Labels) -> dict[str, float]:
    """Each RMSE as a mean over the replications, with its `_stderr` if there are several.

    `delta` and `gamma` are over all components by the spots. A parameter that is an input has
    its own, such as `delta_vol_rmse`.
    """
    return mean_errors(replication_errors(pricer, truth))


def mean_errors(errors: Mapping[str, Tensor]) -> dict[str, float]:
    """The metrics of `replication_errors`."""
    metrics = {}
    for name, each in errors.items():
        metrics[f"{name}_rmse"] = each.mean().item()
        if len(each) > 1:
            metrics[f"{name}_rmse_stderr"] = each.std().item() / len(each) ** 0.5
    return metrics


def with_bounds(metrics: Mapping[str, float]) -> dict[str, float]:
    """`metrics` with a `_bound` for just those RMSEs that the reference's noise hides.

    >>> with_bounds({"price_rmse": 1.0, "price_reference_stderr": 0.5})["price_rmse_bound"]
    2.0
    """
    bounded = {}
    for name, value in metrics.items():
        if not name.endswith("_rmse_bound"):
            bounded[name] = value
        noise = metrics.get(name.removesuffix("_rmse") + "_reference_stderr", 0)
        if name.endswith("_rmse") and noise and MARGIN * noise > value:
            bounded[f"{name}_bound"] = value + BOUND * noise
    return bounded


def replication_errors(pricer: Pricer, truth: Truth | Labels) -> dict[str, Tensor]:
    """Each replication's RMSE, (replications,), by kind of value."""
    true = truth.values if isinstance(truth, Truth) else truth
    sums: dict[str, Tensor] = {}
    start = 0
    for price, delta, gamma in predictions(pricer, true):
        part, start = slice(start, start + price.shape[1]), start + price.shape[1]
        misses = price - true.price[:, part], delta - true.delta[:, part]
        for name, total in _squares(true, *misses, gamma - true.gamma[:, part]).items():
            sums[name] = sums.get(name, 0) + total
    return {name: (total / start).sqrt() for name, total in sums.items()}


def predictions(pricer: Pricer, true: Labels) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Each replication's prices, deltas and gammas in the layout of `true`, some rows at a time."""
    pairs = true.gamma_pairs
    order, diagonal = 2 if pairs else 1, len(pairs) > 1 and all(i == j for i, j in pairs)
    for rows in pricer.chunks(true.inputs[0], order):
        if diagonal:
            price, delta, gammas = pricer.evaluate(rows, 2, diagonal=True)
            gamma = gammas[..., [asset for asset, _ in pairs]]
        else:
            price, delta, *hessian = pricer.evaluate(rows, order)
            gamma = pick_pairs(hessian[0], pairs) if pairs else delta[..., :0]
        yield price, delta[..., true.delta_inputs], gamma


def root_mean_squares(labels: Labels) -> dict[str, float]:
    """The size of each kind of value in `labels`, which have one replication."""
    sums = _squares(labels, labels.price, labels.delta, labels.gamma)
    return {name: (total / labels.price.shape[1]).sqrt().item() for name, total in sums.items()}


def by_kind(layout: Labels, price: Tensor, delta: Tensor, gamma: Tensor) -> dict[str, Tensor]:
    """Each kind's values (replications, samples, components), whose mean square is its error's."""
    kinds = {"price": price[..., None]}
    spots = [column for column, index in enumerate(layout.delta_inputs) if index < layout.assets]
    if spots:
        kinds["delta"] = delta[..., spots]
    if layout.gamma_pairs:  # an entry off the diagonal stands for two
        counts = gamma.new_tensor([1 + (i != j) for i, j in layout.gamma_pairs])
        kinds["gamma"] = gamma * (counts / counts.mean()).sqrt()
    for column, index in enumerate(layout.delta_inputs):
        if index >= layout.assets:
            kinds[delta_name(layout.names[index])] = delta[..., column, None]
    return kinds


def _squares(layout: Labels, price: Tensor, delta: Tensor, gamma: Tensor) -> dict[str, Tensor]:
    """Squares summed over the samples, and averaged over each kind's components."""
    kinds = by_kind(layout, price, delta, gamma)
    return {name: values.square().mean(2).sum(1) for name, values in kinds.items()}
