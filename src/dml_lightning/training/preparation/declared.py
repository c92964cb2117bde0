"""What a product declares to its pricer, before any sample is drawn."""

import copy
import math

import torch
from torch import Tensor

from dml_lightning.inputs.barriers import continuous_knock, term_form, untouched_forms
from dml_lightning.inputs.domain import affine
from dml_lightning.labels.analysis import never_negative
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.exact_values import ExactValues, KnockOut
from dml_lightning.product import Product

_CHECKED_POINTS = 64


def stopped_at_barriers(simulation: Simulation) -> Simulation:
    """`simulation`, with no sample beyond a continuous barrier."""
    if (product := simulation.product.stopped_at_barriers()) is simulation.product:
        return simulation
    stopped = copy.copy(simulation)
    stopped.product = product
    return stopped


def exact_values(product: Product) -> ExactValues:
    """What a pricer of `product` need not ask its network for."""
    return ExactValues(never_negative(product), _knock_out(product))


def _knock_out(product: Product) -> KnockOut | None:
    """None where the dead option's value has no such form. Its rows are then flagged."""
    knock, varied = continuous_knock(product.payoff), product.varied
    if knock is None or knock.knocks_in:
        return None
    amount = term_form(varied, "payoff", "rebate", knock.rebate)
    discount: Tensor | None = amount.new_zeros(2, len(amount))
    if amount.any() and not knock.rebate_at_hit:
        discount = _discount(product)
    if discount is None:
        return None
    barriers = untouched_forms(product.payoff, knock, varied)
    return KnockOut(barriers, torch.cat([amount[None], discount]))


def _discount(product: Product) -> Tensor | None:
    """The forms of a rate and of years that give the product's own last discount, if any do."""
    rows, varied = product.space.domain.sample(_CHECKED_POINTS), product.varied
    draws = rows.new_zeros(product.steps, 1, 1, product.dynamics.factors)
    discounts = product.chain(rows, draws).discounts[..., -1].flatten().expand(len(rows))
    years = term_form(varied, "clock", "maturity", product.maturity)
    years -= term_form(varied, "clock", "time", 0)
    longest, row = affine(years[None], rows)[:, 0].max(0)
    flat_rate = -math.log(discounts[row]) / longest.item()
    forms = torch.stack([term_form(varied, "dynamics", "rate", flat_rate), years])
    given = (-affine(forms, rows).prod(1)).exp()
    return forms if torch.allclose(given, discounts, rtol=1e-9, atol=0) else None
