"""`predict` and `export`."""

import io
import json
import shutil

import numpy as np
import onnxruntime
import pandas as pd
import pytest

from benchmarks import jobs
from dml_lightning import export_onnx
from dml_lightning.cli import main

SCENARIOS = 'Trade ID;Vol;Spot 2;Spot 1;price\r\n007;0,2;1;1,1;5\r\n=cmd|x;0,9;1;1;"a;b"\r\n'


@pytest.fixture(autouse=True)
def scenarios(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / "scenarios.csv").write_bytes(SCENARIOS.encode("utf-8-sig"))
    return path


def test_predict_matches_columns_by_name_and_carries_the_rest(pricer, stored, capsys):
    main(["predict", str(stored), "scenarios.csv"])
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out), dtype={"Trade ID": str})
    assert table["Trade ID"].tolist() == ["007", "'=cmd|x"]
    assert table["input_price"].tolist() == ["5", "a;b"]
    assert table["outside_range"].tolist() == [False, True]
    for name, values in pricer.predict([[1.1, 1, 0.2], [1, 1, 0.9]]).columns().items():
        np.testing.assert_allclose(table[name], values)
    assert "1 of 2 rows lie outside" in err


def test_predict_to_a_file_without_gamma(stored, capsys):
    main(["predict", str(stored), "scenarios.csv", "-o", "out.parquet", "--no-gamma"])
    table = pd.read_parquet("out.parquet")
    assert "delta_vol_spread" in table and not any("gamma" in name for name in table)


@pytest.mark.parametrize(
    ("text", "more", "message"),
    [
        ("spot_1,spot_2,volume\n1,1,1\n", [], "no column 'vol'"),
        ("spot_1,spot_2,vol\n1,,0.2\n", [], "row 2, column 'spot_2'"),
        ("spot_1,spot_2,vol\n1,1,0.2\n", ["-o", "scenarios.csv"], "would overwrite"),
        ("spot_1,spot_2,vol\n1,1,0.2\n", ["-o", "out.xlsx"], "end its name in"),
    ],
)
def test_predict_refuses_and_loses_nothing(stored, scenarios, capsys, text, more, message):
    scenarios.write_text(text)
    with pytest.raises(SystemExit, match="1"):
        main(["predict", str(stored), "scenarios.csv", *more])
    out, err = capsys.readouterr()
    assert (out, scenarios.read_text()) == ("", text) and message in err


def check_graph(path, pricer):
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    assert json.loads(session.get_modelmeta().custom_metadata_map["inputs"]) == pricer.inputs
    low, high = pricer.training_range.low.numpy(), pricer.training_range.high.numpy()
    for count in (1, 7, 1000):
        rows = np.random.default_rng(0).uniform(low, 1.1 * high, (count, len(low)))
        greeks = pricer.predict(rows)
        gradient = np.stack(list(greeks.sensitivities.values()), 1)
        *outputs, outside = session.run(None, {"inputs": rows})
        for got, wanted in zip(
            outputs, (greeks.price, greeks.delta, greeks.gamma, gradient), strict=True
        ):
            assert got.shape == wanted.shape
            assert np.abs(got - wanted).max() <= 1e-5 * np.abs(wanted).max()
        assert (outside == greeks.outside).all()


def test_export(pricer, stored, tmp_path, capsys):
    shutil.copy(stored, "desk.safetensors")
    main(["export", "desk.safetensors", "--onnx"])
    assert capsys.readouterr().err == ""
    check_graph("desk.onnx", pricer)
    assert b"site-packages" not in (tmp_path / "desk.onnx").read_bytes()


@pytest.mark.parametrize(
    "overrides",
    [
        "model=paper product.spot=100 product.payoff.strike=110",
        "product=basket product.dynamics.assets=6 model.pca=false model.activation=tanh",
        pytest.param("product=basket", marks=pytest.mark.slow),
        pytest.param("model.activation=relu", marks=pytest.mark.slow),
        pytest.param("model.activation=sigmoid", marks=pytest.mark.slow),
    ],
)
def test_export_of_other_networks(overrides):
    pricer = jobs.run(f"{overrides} samples=256 optimizer.epochs=5").pricer
    export_onnx(pricer, "pricer.onnx")
    check_graph("pricer.onnx", pricer)
