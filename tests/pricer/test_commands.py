"""`predict` and `export`."""

import io
import json
import shutil

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest

from benchmarks import jobs
from dml_lightning import export_onnx
from dml_lightning.app.cli import main
from dml_lightning.pricer import scenarios as streaming
from dml_lightning.tables import source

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


@pytest.mark.parametrize("suffix", ["csv", "parquet", "npz"])
def test_predict_holds_a_few_rows_at_a_time(pricer, stored, scenarios, monkeypatch, suffix):
    rows = pd.DataFrame(np.random.default_rng(0).uniform(0.8, 1.2, (100, 3)), columns=pricer.inputs)
    rows.assign(id=[f"T{i}" for i in range(100)]).to_csv(scenarios, index=False)
    expected, sizes, predict = pricer.predict(rows).columns("diagonal"), [], type(pricer).predict
    monkeypatch.setattr(source, "BLOCK_BYTES", 2000)
    monkeypatch.setattr(streaming, "_RESULT_VALUES", 200)
    monkeypatch.setattr(
        type(pricer), "predict", lambda self, rows: sizes.append(len(rows)) or predict(self, rows)
    )
    main(["predict", str(stored), "scenarios.csv", "-o", f"out.{suffix}", "--gamma", "diagonal"])
    load = {"csv": pd.read_csv, "parquet": pd.read_parquet, "npz": lambda path: dict(np.load(path))}
    table = load[suffix](f"out.{suffix}")
    assert (max(sizes), list(table)) == (20, [*pricer.inputs, "id", *expected])
    assert list(table["id"]) == [f"T{i}" for i in range(100)]
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values, atol=1e-12)


def test_a_bad_row_far_down_stops_predict_before_any_output(stored, scenarios, monkeypatch, capsys):
    monkeypatch.setattr(source, "BLOCK_BYTES", 200)
    scenarios.write_text("spot_1,spot_2,vol\n" + "1,1,0.2\n" * 100 + "Rows,100,\n")
    with pytest.raises(SystemExit, match="1"):
        main(["predict", str(stored), "scenarios.csv"])
    out, err = capsys.readouterr()
    assert out == "" and "--skip-rows=[102]" in err
    main(["predict", str(stored), "scenarios.csv", "--skip-rows=[102]"])
    assert capsys.readouterr().out.count("\n") == 101


def test_predict_names_a_total(stored, scenarios, capsys):
    scenarios.write_text("id,spot_1,spot_2,vol\nA,1,1,0.2\nB,1,1,0.2\nTotal,2,2,0.4\n")
    main(["predict", str(stored), "scenarios.csv"])
    assert "row 4: 'Total' reads like a summary" in capsys.readouterr().err


def test_predict_keeps_the_types_of_parquet(stored):
    frame = pd.DataFrame({"spot_1": np.float32([1.1, 1]), "spot_2": 1, "vol": 0.2}).assign(
        book=pd.Categorical(["a", "b"]), id=[2**60 + 1, 5], day=pd.Timestamp("2026-03-04")
    )
    frame.to_parquet("in.parquet")
    main(["predict", str(stored), "in.parquet", "-o", "out.parquet"])
    pd.testing.assert_frame_equal(
        pd.read_parquet("out.parquet")[frame.columns], pd.read_parquet("in.parquet")
    )


def test_predict_writes_one_decimal_mark(stored, scenarios, capsys):
    scenarios.write_text(
        "id;spot_1;spot_2;vol;notional;lots;day\n"
        "007;1,1;1;0,2;1.250.000,50;1.250;04.03.2026\n1,a;1;1;0,2;;2;\n"
    )
    main(["predict", str(stored), "scenarios.csv"])
    out, err = capsys.readouterr()
    assert out.splitlines()[1].startswith("007,1.1,1,0.2,1250000.50,1250,04.03.2026,")
    assert "'notional', 'lots' are written with decimal points" in err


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
    rows[0, -1] = np.nan
    assert session.run(["outside_range"], {"inputs": rows})[0][0]


def test_export(pricer, stored, tmp_path, capsys):
    shutil.copy(stored, "desk.safetensors")
    main(["export", "desk.safetensors", "--onnx"])
    assert capsys.readouterr().err == ""
    check_graph("desk.onnx", pricer)
    nodes = onnx.load("desk.onnx").graph.node  # older runtimes would fuse a MatMul's neighbours
    products = {name for n in nodes if n.op_type == "MatMul" for name in (*n.input, *n.output)}
    assert {n.op_type for n in nodes if products & {*n.input, *n.output}} == {"MatMul", "Sum"}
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
