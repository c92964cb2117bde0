"""Market data as a desk holds it is taken, and what may be misread is said."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dml_lightning import (
    BlackScholes,
    Curve,
    Euler,
    Exercise,
    Heston,
    InputError,
    LocalVol,
    Merton,
    Product,
    Vanilla,
)

NAMES = ["SPX", "SX5E"]
MATRIX = [[1, 0.5], [0.5, 1]]
TODAY = "2027-01-04"


def paths(model, **terms):
    product = Product(model, Vanilla(1), steps=2, **terms)
    draws = torch.linspace(-1, 1, 4 * product.steps * model.factors, dtype=torch.float64)
    draws = draws.view(product.steps, 1, 4, model.factors)
    return torch.stack(product.chain(product.today_inputs[None], draws).run()).tolist()


def said(model, **terms):
    product = Product(model, Vanilla(1, dates=4), **terms)
    return " ".join(product.notes()), " ".join(product.warnings())


@pytest.mark.parametrize(
    "held",
    [
        pd.Series,
        lambda values: pd.Series(values, NAMES),
        lambda values: pd.DataFrame({"mid": values}, NAMES),
        lambda values: pd.DataFrame([values], [pd.Timestamp(TODAY)], NAMES),
    ],
    ids=["series", "named", "column", "row"],
)
def test_pandas_objects_are_their_values(held):
    def simulated(form, correlation):
        each = {"vol": form([0.2, 0.3]), "dividend": form([0.01, 0]), "intensity": form([1, 2])}
        return paths(Merton(assets=2, correlation=correlation, **each), spot=form([1, 1.1]))

    assert simulated(held, pd.DataFrame(MATRIX, NAMES, NAMES)[::-1]) == simulated(list, MATRIX)


def test_assets_named_in_two_orders_are_refused():
    correlation, turned = pd.DataFrame(MATRIX, NAMES, NAMES), pd.Series([0.2, 0.3], NAMES[::-1])
    with pytest.raises(InputError, match="vol lists the assets as SX5E, SPX"):
        BlackScholes(turned, assets=2, correlation=correlation)
    with pytest.raises(InputError, match="spot lists the assets as SX5E, SPX"):
        Product(BlackScholes(assets=2, correlation=correlation), Vanilla(1), spot=turned)


def test_a_series_by_time_is_not_taken_for_one_by_asset():
    with pytest.raises(InputError, match=r"Curve\(s.index, s.values\)"):
        BlackScholes(pd.Series([0.2, 0.3], [0.5, 1]), assets=2)


def test_curves_dividends_and_vol_tables_may_be_frames():
    series = {"times": [0.4, 1], "values": [0.02, 0.03]}
    rows = [(time, spot, 0.3 - spot / 10) for time in (0.5, 1) for spot in (0.5, 1.5)]
    grid = {"times": [0.5, 1], "spots": [0.5, 1.5], "vols": [[0.3 - 0.05, 0.3 - 0.15]] * 2}
    table, frame = pd.DataFrame(rows, columns=["time", "spot", "vol"]), pd.DataFrame(series)
    expected = paths(LocalVol(grid, series, cash_dividends=series))
    assert paths(LocalVol(table, frame, cash_dividends=frame)) == expected


@pytest.mark.parametrize(
    "none", [[], {}, {"times": [], "values": []}, [{"times": [], "values": []}]]
)
def test_an_empty_list_of_dividends_is_none(none):
    assert paths(BlackScholes(cash_dividends=none)) == paths(BlackScholes())


@pytest.mark.parametrize("times", [[0, 0.5, 2], [TODAY, "2027-07-04", "2029-01-04"]])
@pytest.mark.parametrize("name", ["rate", "vol"])
def test_a_curves_point_today_changes_nothing(name, times):
    whole, later = (Curve(times[start:], [0.1, 0.2, 0.3][start:]) for start in (0, 1))
    assert paths(BlackScholes(**{name: whole}), today=TODAY) == paths(
        BlackScholes(**{name: later}), today=TODAY
    )


@given(st.integers(4, 40), st.integers(2, 6), st.integers(0, 1000))
def test_a_rounded_correlation_matrix_is_repaired_within_its_rounding(assets, decimals, seed):
    returns = np.random.default_rng(seed).normal(size=(assets, assets // 2 + 1))
    rounded = np.corrcoef(returns).round(decimals)
    model = BlackScholes(assets=assets, correlation=(rounded + rounded.T) / 2)
    repaired = model.correlation.numpy()
    assert np.linalg.eigvalsh(repaired)[0] > -1e-10 and (repaired.diagonal() == 1).all()
    assert np.abs(repaired - rounded).max() < 3 * 10.0**-decimals
    assert bool(model.correlation_note) == (np.linalg.eigvalsh(rounded)[0] < -1e-10)


def test_a_repair_is_noted_and_more_than_rounding_is_refused():
    def model(far):
        rows = [[1, 0.8776, far], [0.8776, 1, 0.8776], [far, 0.8776, 1]]
        return BlackScholes(assets=3, correlation=rows)

    assert "eigenvalue of -2.5e-05, as from rounding" in said(model(0.5403))[0]
    with pytest.raises(InputError, match=r"least eigenvalue is -0\.00054"):
        model(0.539)


@pytest.mark.parametrize(
    "model",
    [
        lambda t: BlackScholes(cash_dividends={"times": t(45, 136), "values": [0.01] * 2}),
        lambda t: BlackScholes(cash_dividends={"times": t(30), "values": [0.01]}),
        lambda t: BlackScholes(vol=Curve(t(30, 91, 365), [0.35, 0.28, 0.21])),
        lambda t: Heston(rate=Curve(t(1, 7, 30, 365), [0.01] * 4)),
        lambda t: LocalVol({"times": t(30, 365), "spots": [1], "vols": [[0.3], [0.2]]}),
    ],
    ids=["dividends", "one dividend", "vol", "rate", "local vol"],
)
def test_times_in_days_get_a_warning_with_the_fix(model):
    assert "If they are days, divide them by 365" in said(model(lambda *days: days))[1]
    assert said(model(lambda *days: [day / 365 for day in days]))[1] == ""


def test_a_long_curve_in_years_gets_no_remark():
    assert said(BlackScholes(rate=Curve([1, 2, 5, 10, 30, 50], [0.02] * 6))) == ("", "")


def test_dividends_and_curves_are_noted_where_conventions_differ():
    def paying(time):
        return BlackScholes(cash_dividends={"times": [time], "values": [0.02]})

    assert "goes ex today" in said(paying(TODAY), today=TODAY)[0]
    assert "on an exercise date, at 0.5 years" in said(paying(0.5), exercise=Exercise())[0]
    assert "dividend" not in said(paying(0.5))[0] + said(paying(0.6), exercise=Exercise())[0]
    short = BlackScholes(rate=Curve([0.25, 0.5], [0.02, 0.03]))
    assert "rate curve ends at 0.5 years" in said(short)[0]
    assert said(short, maturity=0.5)[0] == ""


def test_the_parameters_of_an_sde_may_be_a_series():
    def model(vols):
        return Euler(lambda s, t: 0 * s, lambda s, t, vols: vols * s, assets=2, vols=vols)

    assert paths(model(pd.Series([0.2, 0.3], NAMES))) == paths(model([0.2, 0.3]))
