"""What each release stored opens whole."""

import json
from pathlib import Path

import pandas as pd
import pytest
from safetensors import safe_open

from dml_lightning import DifferentialModule, LabelFile, Pricer
from tests.commands.support import runs, state, succeed, summary
from tests.released.archive import CHECKPOINTED, RELEASES, SECOND, unpack

JOBS = [(version, job) for version, release in RELEASES.items() for job in release.jobs]


@pytest.fixture
def second_release(empty_folder):
    unpack(empty_folder, empty_folder, SECOND)


def spots():
    return pd.read_csv("scenarios.csv").to_numpy()


def assert_prices_as_released(columns, job, rel=1e-10):
    expected = pd.read_csv(f"priced/{job.replace('/', '_')}.csv").drop(columns="spot")
    for name, values in expected.items():
        assert list(columns[name]) == pytest.approx(list(values), rel=rel, abs=1e-14), name


@pytest.mark.parametrize(("version", "job"), JOBS)
def test_a_pricer_gives_the_same_numbers_from_its_folder_and_from_its_run(
    version, job, empty_folder
):
    unpack(empty_folder, empty_folder, RELEASES[version])
    [run] = [run for run in runs() if run.data.tags.get("folder", "").endswith(job)]
    for source in (job, f"runs:/{run.info.run_id}"):
        assert_prices_as_released(Pricer.load(source).predict(spots()).columns(), job)


@pytest.mark.parametrize(("job", "version"), [("run", 1), ("steep", 2)])
def test_the_pricers_hold_both_formats(job, version, second_release):
    with safe_open(f"{job}/pricer.safetensors", "pt") as file:
        assert json.loads(file.metadata()["dml_lightning"])["format_version"] == version


@pytest.mark.parametrize("version", RELEASES)
def test_the_same_sweep_fits_nothing_and_adds_no_run(version, empty_folder):
    def record():
        ends = [state(job.parent)["ended"] for job in sorted(Path().glob("sweep/*/job.json"))]
        pricers = {file: file.read_bytes() for file in Path().rglob("pricer.safetensors")}
        errors = [(row["folder"], row.get("price_rmse")) for row in summary()]
        return ends, pricers, errors, [(run.info.run_id, run.info.status) for run in runs()]

    unpack(empty_folder, empty_folder, RELEASES[version])
    before = record()
    succeed(*RELEASES[version].sweep)
    assert record() == before


def test_a_checkpoint_gives_its_pricer_and_its_fit_goes_on(second_release):
    checkpoint = "checkpointed/checkpoints/last.ckpt"
    pricer = DifferentialModule.load_from_checkpoint(checkpoint).snapshot()
    assert_prices_as_released(pricer.predict(spots()).columns(), "checkpointed")
    longer = ("optimizer.epochs=3", f"+trainer.ckpt_path={checkpoint}", "hydra.run.dir=longer")
    succeed(*CHECKPOINTED, *longer)
    before, after = (pd.read_csv(f"{job}/losses.csv").loss for job in ("checkpointed", "longer"))
    assert list(after[:-1]) == pytest.approx(list(before))


@pytest.mark.parametrize("job", ["run", "affine"])
def test_a_saved_config_runs_again(job, second_release):
    succeed("--config-path", f"{job}/.hydra", "--config-name", "config", "hydra.run.dir=again")
    released, again = Pricer.load(job), Pricer.load("again")
    assert (again.inputs, again.replications) == (released.inputs, released.replications)
    assert again.report["contract"] == released.report["contract"]


def test_a_label_file_gives_its_labels(second_release):
    rows, table = LabelFile("labels.csv").training(), pd.read_csv("labels.csv")
    assert list(rows.columns()) == ["price", "delta_spot"]
    assert set(rows.price[0].numpy().round(12)) <= set(table.price.round(12))
