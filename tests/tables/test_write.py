import csv
import io

import numpy as np
import pandas as pd
import pytest

from dml_lightning.errors import InputError
from dml_lightning.tables import write_csv, write_table

COLUMNS = {
    "file": ["007", "=A1", None],
    "price": np.array([0.1 + 0.2, np.nan, -1e-300]),
    "outside": np.array([True, False, True]),
    "paths": [1, 2, 3],
}


def as_csv(columns):
    stream = io.StringIO()
    write_csv(stream, [columns])
    return stream.getvalue()


def test_csv_file_and_stream_hold_the_same_plain_text(tmp_path):
    write_table(tmp_path / "new" / "out.CSV", COLUMNS)
    expected = (
        "file,price,outside,paths\n007,0.30000000000000004,true,1\n'=A1,,false,2\n,-1e-300,true,3\n"
    )
    assert (tmp_path / "new" / "out.CSV").read_bytes().decode() == as_csv(COLUMNS) == expected


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+2", "@SUM(A1)", "\tx", "\rx", "  =1", "-"])
def test_formulas_stay_text_in_cells_and_headers(text):
    rows = list(csv.reader(io.StringIO(as_csv({text: [text]}), newline="")))
    assert rows == [["'" + text], ["'" + text]]


@pytest.mark.parametrize("text", ["-4.5%+A1", "-5%%", "-$A$1", "+1 A1", "-1'!A1", "=5%"])
def test_a_formula_that_starts_like_a_number_stays_text(text):
    assert as_csv({"id": [text]}).split("\n")[1] == f"'{text}"


NUMBERS = ["-1.5", "-1,5", "+3", "-1e-05", "-4.5%", "+3,1 %", "-$1,200.50", "-1 200 €", "-1'200"]


@pytest.mark.parametrize("text", [*NUMBERS, "a=b", 'a "b", c', "é\nx", ""])
def test_other_text_is_unchanged(text):
    assert list(csv.reader(io.StringIO(as_csv({"id": [text]})))) == [["id"], [text]]


def test_parquet_and_npz_keep_types_and_text(tmp_path):
    write_table(tmp_path / "out.parquet", COLUMNS)
    write_table(tmp_path / "out.npz", COLUMNS)
    with np.load(tmp_path / "out.npz", allow_pickle=False) as arrays:
        for loaded in (arrays, pd.read_parquet(tmp_path / "out.parquet")):
            assert list(loaded) == list(COLUMNS)
            assert list(loaded["file"][:2]) == ["007", "=A1"]
            np.testing.assert_array_equal(loaded["price"], COLUMNS["price"])
            assert loaded["outside"].dtype == bool


def test_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"out\.xlsx.*\.csv, \.parquet or \.npz"):
        write_table(tmp_path / "out.xlsx", COLUMNS)


def test_failed_write_is_explained_and_leaves_nothing(tmp_path):
    (tmp_path / "out.csv").mkdir()
    with pytest.raises(InputError, match=r"Cannot write .*out\.csv"):
        write_table(tmp_path / "out.csv", COLUMNS)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
