import pytest

from dml_lightning.app.sweeps.compose import Composer
from dml_lightning.app.sweeps.grid import expand
from dml_lightning.errors import InputError


def cells(*command, **sweeper):
    return [point.cells for point in expand(Composer(), command, **sweeper)]


def test_every_combination_is_a_job_and_only_swept_keys_are_columns():
    assert cells("samples=64", "labels=none,lrm", "lambda=0.1,1") == [
        {"labels": labels, "lambda": weight} for labels in ("none", "lrm") for weight in (0.1, 1)
    ]


def test_grids_follow_each_other_and_are_crossed_with_params():
    grids = [{"labels": "none"}, {"labels": "lrm", "lambda": "1,10"}]
    found = [tuple(row.values()) for row in cells(params={"seed": "0,1"}, grids=grids)]
    assert found == [
        (0, "none", None),
        (1, "none", None),
        (0, "lrm", 1),
        (0, "lrm", 10),
        (1, "lrm", 1),
        (1, "lrm", 10),
    ]


def test_the_command_line_wins_over_a_grid():
    assert cells("lambda=5", params={"lambda": "1,10"}) == [{"lambda": 5}]


def test_lists_ranges_and_added_keys_can_be_swept():
    found = cells("+product.vary.vol=[0.1,0.2],[0.1,0.4]", "seed=range(2)")
    assert len(found) == 4
    assert found[-1] == {"product.vary.vol": "[0.1,0.4]", "seed": 1}


def test_a_pattern_sweeps_the_options_of_a_group():
    points = expand(Composer(), ["labels=glob(lrm*)"])
    assert [point.cells["labels"] for point in points] == ["lrm", "lrm_gamma"]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("seed=range(1000000000)", "this one has 1,000,000,000"),
        ("seed=range(0)", "this one has 0"),
        ("seed=range(0,5,0)", "has no end"),
        ("lambda=interval(0,1)", "not a list of values"),
    ],
)
def test_a_grid_that_cannot_run_is_refused(override, message):
    with pytest.raises(InputError, match=message):
        cells(override)
