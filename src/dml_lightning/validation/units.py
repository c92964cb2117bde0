"""What a price's error is counted in basis points of."""

from torch import Tensor

from dml_lightning.contracts.autocall import Autocall
from dml_lightning.contracts.option import Option
from dml_lightning.product import Product


def price_unit(product: Product | None, prices: Tensor) -> tuple[float, str]:
    """The unit's size and name. Where a contract has no evident one, `prices` give it."""
    size, name = 0.0, ""
    payoff = product and product.payoff
    if product is not None and product.notional is not None:
        size, name = product.notional, "the notional"
    elif isinstance(payoff, Autocall):
        size, name = 1.0, "the notional"
    elif isinstance(payoff, Option) and all(leg.digital for leg in payoff.legs):
        size, name = max(abs(leg.quantity) for leg in payoff.legs), "the payout"
    elif isinstance(payoff, Option) and product is not None:
        size = (product.weights.clamp(min=0) @ product.centre.abs()).item()
        name = "the spot" if product.assets == 1 else "the basket"
    return (size, name) if size > 0 else (prices.abs().max().item() or 1.0, "the largest price")
