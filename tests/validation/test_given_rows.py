"""`assess(..., at=rows)` and `dml-lightning check`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dml_lightning import (
    CEV,
    Barrier,
    BlackScholes,
    InputError,
    Pricer,
    Product,
    Vanilla,
    assess,
    train,
)
from dml_lightning.training.optimizers import GaussNewton
from tests.commands.support import OWN, QUICK, SWEEP, cli, succeed

SMALL = {"samples": 256, "reference_paths": 0, "optimizer": GaussNewton(epochs=5)}
VARY = {"vol": [0.1, 0.3]}
CALL = Product(BlackScholes(), Vanilla(1.0), vary=VARY)
#: The same contract, in a form that has no exact method.
OWN_CALL = Product(BlackScholes(), lambda path: (path[:, -1, 0] - 1).relu(), vary=VARY)
ROWS = pd.DataFrame(
    {"vol": [0.15, 0.2, 0.25, 0.6], "desk": "x", "spot": [0.9, 1.0, 1.2, 1.0]}, index=list("abcd")
)


def black(spot, vol):
    high = np.log(spot) / vol + vol / 2
    return spot * norm.cdf(high) - norm.cdf(high - vol)


@pytest.fixture(scope="module")
def pricer():
    return train(CALL, **SMALL)


def test_each_row_has_its_price_its_true_value_and_its_flag(pricer):
    report = assess(pricer, CALL, at=ROWS)
    rows = report.rows
    assert list(rows) == [
        "spot",
        "vol",
        "price",
        "reference",
        "reference_stderr",
        "error",
        "outside",
    ]
    assert list(rows.index) == list("abcd") and list(rows.outside) == [False, False, False, True]
    assert list(rows.reference) == pytest.approx(list(black(ROWS.spot, ROWS.vol)), abs=1e-12)
    assert list(rows.error) == list(pricer.predict(ROWS).price - rows.reference)
    assert report.metrics["price_max_error"] == pytest.approx(rows.error[:3].abs().max())
    assert report.metrics["price_rmse"] == pytest.approx((rows.error[:3] ** 2).mean() ** 0.5)
    assert "1 of 4 rows lie outside" in report.warnings[0] and "worst error" in str(report)


def test_a_simulated_reference_is_within_its_error_and_resolves_the_pricers(pricer):
    report = assess(pricer, OWN_CALL, at=ROWS)
    rows, true = report.rows, black(ROWS.spot, ROWS.vol)
    assert ((rows.reference - true).abs() < 4 * rows.reference_stderr).all()
    assert ((rows.reference - 1.01 * true).abs() > 4 * rows.reference_stderr).any()
    assert "price_rmse_bound" not in report.metrics
    assert "trained on another contract" in report.warnings[0]


@pytest.mark.parametrize("product", [CALL, OWN_CALL], ids=["exact", "simulated"])
def test_a_row_where_the_product_has_no_price_gets_no_reference(pricer, product):
    report = assess(pricer, product, at=[[-1, 0.2], [1, -0.2], [1, 0.2]], paths=256)
    assert list(report.rows.reference.isna()) == [True, True, False]
    assert any("2 of the rows have no reference" in each for each in report.warnings)


@pytest.mark.parametrize(
    "model", [BlackScholes(rate=0.1), CEV(rate=0.1)], ids=["exact", "simulated"]
)
def test_a_knocked_out_row_is_worth_its_rebate(model):
    product = Product(model, Barrier(1.0, 1.2, "up", rebate=0.01, monitoring="continuous"), steps=2)
    rows = assess(train(product, **SMALL), product, at=[1.1, 1.205, 3], paths=256).rows
    assert list(rows.reference[1:]) == pytest.approx([0.01] * 2) != rows.reference[0]
    assert list(rows.error[1:]) == pytest.approx([0, 0])


def test_the_reference_takes_the_steps_that_the_pricer_was_trained_on():
    product = Product(CEV(), Vanilla(1.0))
    report = assess(train(product.with_steps(3), **SMALL), product, at=[1.0], paths=64)
    assert report.steps == 3 and "product's 3 time steps" in report.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"at": []}, "no rows"),
        ({"at": {"spot": [1]}}, "'vol' is missing"),
        ({"at": ROWS, "paths": 0}, "turned on"),
    ],
)
def test_bad_rows_are_refused(pricer, options, message):
    with pytest.raises(InputError, match=message):
        assess(pricer, CALL, **options)


def test_the_command_writes_the_rows_with_their_own_columns(workspace):
    succeed("product=call", "product.maturity=1", "product.payoff.strike=1", *QUICK, *SWEEP)
    Path("rows.csv").write_text("Trade;Spot;error\n007;0,9;x\n=A1;1,1;y\n9;-1;z\n")
    result = succeed("check", "sweep/0", "rows.csv")
    rows = pd.read_csv(io.StringIO(result.out))
    assert list(rows.Trade) == ["007", "'=A1", "9"] and list(rows.input_error) == list("xyz")
    assert list(rows.reference[:2]) == pytest.approx(black(np.array([0.9, 1.1]), 0.2))
    assert list(rows.price) == pytest.approx(Pricer.load("sweep/0").predict(rows.Spot).price)
    assert "worst error" in result.err and "no reference" in result.err

    saved = succeed("check", "sweep/0/pricer.safetensors", "rows.csv", "-o", "checked.parquet")
    assert "worst error" in saved.out and len(pd.read_parquet("checked.parquet")) == 3
    for arguments, message in [
        (["sweep", "rows.csv"], "not the folder of a finished run"),
        (["sweep/0", "rows.csv", "--paths=1"], "--paths must be at least 16"),
        (["sweep/0", "rows.csv", "-o", "rows.csv"], "would overwrite"),
    ]:
        refused = cli("check", *arguments)
        assert refused.status == 1 and message in refused.err


@pytest.mark.slow
def test_the_command_finds_the_users_payoff_and_network(workspace):
    succeed(*OWN, "model=mine", "optimizer=adam", "hydra.run.dir=run")
    Path("rows.csv").write_text("spot\n1\n")
    [row] = pd.read_csv(io.StringIO(succeed("check", "run", "rows.csv").out)).itertuples()
    assert row.reference == pytest.approx(norm.cdf(-0.1), abs=4 * row.reference_stderr + 1e-9)
