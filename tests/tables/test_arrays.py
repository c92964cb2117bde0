"""Parquet, workbooks, NPZ and NPY files."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

from dml_lightning.errors import InputError
from dml_lightning.tables import read_table, source, write_table


@pytest.mark.parametrize(
    ("index", "name"),
    [
        (pd.Index(["7", "8"]), "__index_level_0__"),
        (pd.Index(["7", "8"], name="trade"), "trade"),
        (pd.RangeIndex(7, 9, name="trade"), "trade"),
    ],
)
def test_parquet_index_is_kept_apart(tmp_path, index, name):
    pd.DataFrame({"Spot": [1.5, 2]}, index=index).to_parquet(tmp_path / "x.parquet")
    table = read_table(tmp_path / "x.parquet")
    assert (table.names, table.index_names) == (["Spot"], [name])
    assert table.text(name) == ["7", "8"]


def test_parquet_column_types(tmp_path):
    columns = {
        "whole": [1, 2],
        "exact": [Decimal("1.234"), Decimal("0.1")],
        "text": pd.Categorical(["1.5", "2"]),
        "gap": [1.0, None],
        "legs": [[1], [2, 3]],
    }
    pd.DataFrame(columns).to_parquet(tmp_path / "x.parquet")
    table = read_table(tmp_path / "x.parquet")
    assert table.numbers(["whole", "exact", "text"]).tolist() == [[1, 1.234, 1.5], [2, 0.1, 2]]
    assert table.text("legs") == ["[1]", "[2, 3]"]
    with pytest.raises(InputError, match="row 2, column 'gap': the value is missing"):
        table.numbers(["gap"])
    with pytest.raises(InputError, match="row 1, column 'legs'"):
        table.numbers(["legs"])


def test_a_folder_of_parquet_files_with_its_partitions(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 64)
    frame = pd.DataFrame({"spot": np.arange(40.0), "vol": np.repeat([0.125, 0.25], 20)})
    frame.to_parquet(tmp_path / "labels", partition_cols=["vol"])
    (tmp_path / "labels/_SUCCESS").touch()
    table = read_table(tmp_path / "labels")
    assert table.numbers(["spot", "vol"]).tolist() == frame.to_numpy().tolist()
    assert len(list(table.parts())) > 2
    (tmp_path / "labels/notes.txt").write_text("not Parquet")
    with pytest.raises(InputError, match=r"a folder.*notes\.txt"):
        read_table(tmp_path / "labels")


def test_a_workbook_is_read_from_the_sheet_that_holds_the_table(tmp_path):
    frame = pd.DataFrame({"id": [7, 8], "spot": [1.234, 2.345], "price": [1e-7, "oops"]})
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        pd.DataFrame({"About": ["Made on Monday"]}).to_excel(book, sheet_name="Notes")
        frame.to_excel(book, sheet_name="Labels", index=False, startrow=2, startcol=1)
    for options in ({"expected": ["spot"]}, {"sheet": "Labels", "decimal": "comma"}):
        table = read_table(path, **options)
        assert (table.numbers(["spot"]).tolist(), table.text("id")) == (
            [[1.234], [2.345]],
            ["7", "8"],
        )
    with pytest.raises(InputError, match="row 5, column 'price': 'oops'"):
        table.numbers(["price"])
    with pytest.raises(InputError, match=r"'Notes', 'Labels' could each.*--sheet="):
        read_table(path)
    with pytest.raises(InputError, match="Did you mean 'Labels'"):
        read_table(path, sheet="labels")


@pytest.mark.parametrize("row", [2, 3, 4])
@pytest.mark.parametrize(("cell", "shown"), [("#DIV/0!", "#DIV/0!"), ("=1+1", "#UNCALCULATED!")])
def test_a_workbooks_row_of_errors_is_named(tmp_path, row, cell, shown):
    rows = [["spot", "vol"], [1.5, 0.25], [2.5, 0.5]]
    rows.insert(row - 1, [cell, cell])
    book = openpyxl.Workbook()
    sheet = book.create_sheet("Second")
    for each in rows:
        sheet.append(each)
    book.save(path := tmp_path / "book.xlsx")
    with pytest.raises(InputError, match=f"row {row}, column 'spot': '{shown}'"):
        read_table(path).numbers(["spot", "vol"])
    assert read_table(path, skip_rows=[row]).numbers(["spot"]).tolist() == [[1.5], [2.5]]


def test_only_folders_below_the_path_are_partitions(tmp_path):
    (folder := tmp_path / "vol=0.2/labels/rate=0.1").mkdir(parents=True)
    pd.DataFrame({"spot": [1.0]}).to_parquet(folder / "part.parquet")
    assert read_table(folder / "part.parquet").names == read_table(folder).names == ["spot"]
    assert read_table(folder.parent).names == ["spot", "rate"]


def test_npz_arrays_become_columns(tmp_path):
    spots = np.array([[1, 2], [3, 4]], ">f4")
    np.savez(tmp_path / "x.npz", x=spots, y=[[5], [6]], id=["007", "b"], seed=3)
    table = read_table(tmp_path / "x.npz")
    assert table.names == ["x_1", "x_2", "y", "id"]
    assert table.numbers(["x_2", "y"]).tolist() == [[2, 5], [4, 6]]
    assert table.text("id") == ["007", "b"]


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(3), "'y' has 3 rows, but 'x' has 2"),
        (np.ones((2, 2, 2)), r"'y' is float64 of shape \(2, 2, 2\)"),
        (np.array([1, None]), "'y' holds pickled objects"),
        (np.array([1, np.nan]), "row 2, column 'y': 'nan'"),
    ],
)
def test_bad_npz_arrays(tmp_path, array, message):
    np.savez(tmp_path / "x.npz", x=np.ones(2), y=array)
    with pytest.raises(InputError, match=message):
        read_table(tmp_path / "x.npz").numbers(["x", "y"])


def test_npy_has_names_only_if_structured(tmp_path):
    path = tmp_path / "x.npy"
    np.save(path, [[1.5, 2]])
    table = read_table(path, header=None)
    assert not table.has_header
    assert table.numbers(["column 1", "column 2"]).tolist() == [[1.5, 2]]
    with pytest.raises(InputError, match="no column names"):
        read_table(path)
    np.save(path, np.array([(1.5, 2)], dtype=[("spot", "f8"), ("paths", "i4")]))
    assert read_table(path).numbers(["paths", "spot"]).tolist() == [[2, 1.5]]


@pytest.mark.parametrize("suffix", [".parquet", ".npz", ".npy"])
def test_truncated_files(tmp_path, read, suffix):
    path = tmp_path / f"whole{suffix}"
    if suffix == ".npy":
        np.save(path, np.ones(50))
    else:
        write_table(path, {"x": np.ones(50)})
    for end in (3, 60, -9):
        with pytest.raises(InputError, match="cut short"):
            read(path.read_bytes()[:end], f"part{suffix}", header=None)


def test_the_size_limit_counts_unpacked_bytes(tmp_path, monkeypatch):
    np.savez_compressed(tmp_path / "x.npz", x=np.zeros(10_000))
    write_table(tmp_path / "x.parquet", {"x": np.zeros(10_000)})
    monkeypatch.setattr(source, "MAX_BYTES", 10_000)
    for name in ("x.npz", "x.parquet"):
        with pytest.raises(InputError, match=r"80,\d+ bytes, and the limit is 10,000"):
            read_table(tmp_path / name)
