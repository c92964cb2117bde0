import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from safetensors import safe_open
from safetensors.torch import load_file, save, save_file

from benchmarks import jobs
from dml_lightning import InputError, Pricer
from dml_lightning.pricer.training_range import TrainingRange

ROWS = np.random.default_rng(0).uniform([0.7, 0.7, 0.15], [1.3, 1.3, 0.35], (20_000, 3))


def test_format_1_gives_the_predictions_stored_with_it(pricer, stored):
    expected = pd.read_csv(stored.with_name("predictions.csv"))
    columns = pricer.predict(expected).columns()
    assert list(columns) == list(expected)[3:]
    for name, values in columns.items():
        assert_allclose(values, expected[name], rtol=1e-9)
    assert (pricer.inputs, pricer.settings) == (["spot_1", "spot_2", "vol"], {"seed": 0})


def test_greeks_are_the_prices_derivatives(pricer):
    greeks = pricer.predict(ROWS)
    for index, (name, bump) in enumerate(zip(pricer.inputs, 1e-6 * np.eye(3), strict=True)):
        up, down = pricer.predict(ROWS + bump), pricer.predict(ROWS - bump)
        assert_allclose(greeks.sensitivities[name], (up.price - down.price) / 2e-6, atol=1e-6)
        if index < 2:
            assert_allclose(greeks.gamma[:, index], (up.delta - down.delta) / 2e-6, atol=1e-5)


def test_it_gives_the_mean_and_the_spread_of_its_replications(pricer):
    greeks, each = pricer.predict(ROWS[:5]), pricer.evaluate(torch.from_numpy(ROWS[:5]), 2)
    assert_allclose(greeks.price, each[0].mean(0))
    assert_allclose(greeks.spread.gamma, each[2].std(0))


def test_gamma_is_computed_only_when_read_and_for_the_rows_as_they_were(pricer, monkeypatch):
    expected, orders, evaluate = pricer.predict(ROWS[:3]).gamma, [], pricer.evaluate
    monkeypatch.setattr(
        pricer, "evaluate", lambda rows, order: orders.append(order) or evaluate(rows, order)
    )
    greeks = pricer.predict(rows := ROWS[:3].copy())
    rows[:] = 0
    assert orders == [1]
    assert_allclose(greeks.gamma, expected)


def test_the_diagonal_of_gamma_is_found_without_the_rest(pricer):
    greeks = pricer.predict(ROWS)
    columns = greeks.columns("diagonal")
    assert "gamma" not in vars(greeks) and "gamma_spot_1_spot_2" not in columns
    for name, values in columns.items():
        assert_allclose(values, greeks.columns()[name], rtol=1e-9, atol=1e-12)


def test_forms_of_input(pricer):
    expected = pricer.predict([[1, 1.1, 0.2]]).price
    for form in ([1, 1.1, 0.2], {"vol": 0.2, "spot_2": [1.1], "spot_1": 1}):
        assert pricer.predict(form).price == expected
    assert pricer.predict([]).gamma.shape == (0, 2, 2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[1, 1]], r"shape \(n, 3\) for spot_1, spot_2, vol"),
        ([[1, 1, 0.2], [1, np.nan, 0.2]], "spot_2 is not finite in row 1"),
        ([["a", 1, 1]], "rows of numbers"),
        ({"spot_1": [1]}, "'spot_2' is missing"),
    ],
)
def test_bad_rows(pricer, rows, message):
    with pytest.raises(InputError, match=message):
        pricer.predict(rows)


def test_rows_off_the_training_data_are_outside_even_within_its_box():
    line = torch.linspace(0, 1, 100).double()
    inputs = torch.stack([line, line + 0.01 * (50 * line).sin(), 0 * line + 3], 1)
    covered = TrainingRange.around(inputs[None])
    rows = torch.tensor([[0.5, 0.5, 3], [0.2, 0.8, 3], [1.1, 1.1, 3], [0.5, 0.5, 3.1]]).double()
    assert covered.outside(rows).tolist() == [False, True, True, True]
    assert not covered.outside(inputs).any()


@given(st.integers(0, 99), st.integers(1, 8))
def test_a_narrowed_range_keeps_its_rows_and_others_are_pulled_in(seed, inputs):
    rows = torch.randn(300, inputs, generator=torch.Generator().manual_seed(seed)).double()
    wide = TrainingRange.around(rows[None])
    narrow = wide.narrowed(rows[None], rows[0])
    assert not narrow.outside(torch.cat([rows, narrow.pulled_in(9 * rows)])).any()
    assert (narrow.outside(2 * rows) >= wide.outside(2 * rows)).all()
    torch.testing.assert_close(narrow.pulled_in(rows), rows)


def test_a_joint_move_of_a_basket_that_no_sample_made_is_outside():
    result = jobs.job("product=basket samples=1024").fit()
    farthest = (result.module.data.labels.inputs.mean(2) - 1).abs().max().item()
    moves = farthest * np.array([-1.7, -0.9, 0.9, 1.7])
    outside = result.pricer.predict(1 + np.outer(moves, np.ones(20))).outside
    assert outside.tolist() == [True, False, False, True]


def test_save_and_load(pricer, tmp_path):
    pricer.save(tmp_path / "pricer.safetensors")
    assert (Pricer.load(tmp_path).predict(ROWS).gamma == pricer.predict(ROWS).gamma).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda whole: whole[:-64] + bytes(64),
        lambda whole: whole[:-3] + bytes([whole[-3] ^ 1]) + whole[-2:],
        lambda whole: whole.replace(b"silu", b"tanh"),
    ],
)
def test_a_file_that_has_changed_is_refused(pricer, tmp_path, spoil):
    pricer.save(path := tmp_path / "pricer.safetensors")
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(InputError, match="damaged: its checksum"):
        Pricer.load(path)


def test_the_report_is_stored_and_the_format_stays_1(pricer, tmp_path):
    assert pricer.report == {}
    pricer.report = {"worst": {"price": 1e-4, "at": [1.0, 1.1, 0.2]}}
    pricer.save(tmp_path / "pricer.safetensors")
    assert Pricer.load(tmp_path).report == pricer.report
    with safe_open(tmp_path / "pricer.safetensors", "pt") as file:
        assert json.loads(file.metadata()["dml_lightning"])["format_version"] == 1


def test_loading_imports_no_framework(stored):
    code = (
        "import sys; from dml_lightning import Pricer; Pricer.load(sys.argv[1]).predict([1, 1, 1]);"
        "print({'pytorch_lightning', 'hydra', 'mlflow'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code, stored], text=True) == "set()\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda whole: whole[:-40], "cut short"),
        (lambda whole: b"", "cut short"),
        (lambda whole: pickle.dumps({"weights": 1}), "not a safetensors file"),
        (lambda whole: save({"weights": torch.ones(1)}), "not written by dml_lightning"),
    ],
)
def test_a_file_that_is_no_pricer(stored, tmp_path, content, message):
    (path := tmp_path / "other").write_bytes(content(stored.read_bytes()))
    with pytest.raises(InputError, match=message):
        Pricer.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 9, "network": None}, "format 9.*Upgrade"),
        ({"inputs": ["spot"]}, "damaged: 'input_mean'"),
        ({"network": {"inputs": 3, "width": 4, "depth": 2, "activation": "os.system"}}, "damaged"),
    ],
)
def test_a_header_that_does_not_fit(stored, tmp_path, change, message):
    with safe_open(stored, "pt") as file:
        header = json.loads(file.metadata()["dml_lightning"]) | change
    save_file(load_file(stored), tmp_path / "other", {"dml_lightning": json.dumps(header)})
    with pytest.raises(InputError, match=message):
        Pricer.load(tmp_path / "other")
