"""What a user should know of how a product's market data was read."""

from collections.abc import Iterator, Sequence

from dml_lightning.market.curves import Curve, Series, curves_in
from dml_lightning.market.dates import SAME_TIME
from dml_lightning.models.base import Dynamics
from dml_lightning.models.brownian import Brownian
from dml_lightning.models.local_vol import LocalVol
from dml_lightning.models.unit_errors import in_days


def notes(model: Dynamics, maturity: float, exercise_times: Sequence[float]) -> list[str]:
    """The conventions that this market meets, where other libraries have other ones."""
    found = (
        [model.correlation_note] if isinstance(model, Brownian) and model.correlation_note else []
    )
    ex_dates = set()
    for name, series in _series(model):
        if not isinstance(series, Curve):
            ex_dates |= {t for t, cash in zip(series.times, series.values, strict=True) if cash}
        elif len(series.times) > 1 and (end := series.times[-1]) < maturity - SAME_TIME:
            held = "implied vol" if name == "vol" else "zero rate"
            found.append(
                f"The {name} curve ends at {end:.4g} years, before the maturity. Its last {held} "
                "holds from there on, and not its last forward. To choose, add a point."
            )
    if (
        isinstance(model, LocalVol)
        and len(model.times) > 1
        and model.times[-1] < maturity - SAME_TIME
    ):
        found.append(
            f"The vol table ends at {model.times[-1]:.4g} years, before the maturity. Its last "
            "row holds from there on."
        )
    if 0 in ex_dates:
        found.append(
            "A cash dividend goes ex today, so it is taken as already out of the spot. If the spot "
            "still includes it, lower the spot by it."
        )
    if shared := [t for t in exercise_times if any(abs(t - ex) <= SAME_TIME for ex in ex_dates)]:
        found.append(
            f"A cash dividend goes ex on an exercise date, at {shared[0]:.4g} years, and exercise "
            "sees the spot after its fall. To exercise before it, put the dividend a day later."
        )
    return list(dict.fromkeys(found))


def warnings(model: Dynamics, maturity: float) -> list[str]:
    """Curves and dividends whose times seem to be days."""
    fix = "divide them by 365, or give calendar dates"
    each = (in_days(name, series.times, maturity, fix) for name, series in _series(model))
    return list(dict.fromkeys(sentence for found in each for sentence in found))


def _series(model: Dynamics) -> Iterator[tuple[str, Series]]:
    for name, value in model.curve_parameters().items():
        yield from ((name, curve) for curve in curves_in(value))
    if model.ex_dividends_given:
        yield from (("cash_dividends", paid) for paid in model.cash_dividends if paid)
