import json

import pytest

from dml_lightning.app.jobs.folders import METRICS, PRICER, JobFolder, OutputFolder
from dml_lightning.errors import InputError


@pytest.fixture
def job(tmp_path):
    folder = JobFolder(tmp_path / "0")
    folder.queue("abc")
    folder.start()
    return folder


def write_results(job, error=0.1):
    (job.path / PRICER).write_bytes(b"weights")
    (job.path / METRICS).write_text(json.dumps({"price_rmse": error}))


def test_a_job_killed_just_after_its_last_file_is_finished(job):
    assert job.status == "running"
    write_results(job)
    job.abandon("failed", "Its worker died.")
    assert (job.status, job.state().error) == ("finished", "")


def test_a_job_whose_pricer_was_deleted_is_not_finished(job):
    write_results(job)
    job.end("finished")
    (job.path / PRICER).unlink()
    assert job.status == "failed"


def test_abandoning_keeps_the_reason_that_the_job_gave(job):
    job.end("failed", "It diverged.")
    job.abandon("interrupted", "Interrupted.")
    assert (job.status, job.state().error) == ("failed", "It diverged.")


def test_a_new_attempt_clears_our_leftovers_and_keeps_the_users_files(job):
    for name in ("fit.png", f".{'a' * 32}.tmp.csv", "my notes.txt"):
        (job.path / name).touch()
    job.start()
    assert sorted(file.name for file in job.path.iterdir()) == ["job.json", "my notes.txt"]


def test_earlier_results_are_set_aside_and_never_overwritten(job):
    for error in (0.1, 0.2):
        write_results(job, error)
        job.set_results_aside()
    kept = [JobFolder(job.path / f"previous-{number}").metrics() for number in (1, 2)]
    assert kept == [{"price_rmse": 0.1}, {"price_rmse": 0.2}]


def test_a_job_keeps_its_folder_when_the_grid_changes(tmp_path):
    sweep = OutputFolder(tmp_path, "sweep.json")
    sweep.assign({"a": "0", "b": "1"})
    (tmp_path / "2").mkdir()  # not ours
    folders = sweep.assign({"c": "0", "b": "1"})
    assert (folders["b"].path.name, folders["c"].path.name) == ("1", "3")


def test_one_command_at_a_time_holds_a_folder(tmp_path):
    first, second = (OutputFolder(tmp_path, "sweep.json") for _ in range(2))
    with first.held(), pytest.raises(InputError, match="Another command"), second.held():
        pass
    with second.held():
        assert second.identity() == first.identity()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"format": 4, "fingerprint": "abc"}', "has format 4.*Upgrade"),
        ('{"format": 1, "finger', "damaged or not ours"),
        ('{"fingerprint": "abc"}', "damaged or not ours"),
        ('{"format": 1, "fingerprint": "abc", "colour": "red"}', "damaged or not ours"),
        ('{"format": 1, "fingerprint": "abc", "status": "done"}', "damaged or not ours"),
        ("[]", "damaged or not ours"),
    ],
)
def test_a_newer_or_damaged_state_is_refused(job, text, message):
    (job.path / "job.json").write_text(text)
    with pytest.raises(InputError, match=message):
        job.state()
