"""Later releases must resume the sweep folders of format 1. Never edit these samples."""

from dml_lightning.app.jobs.folders import OutputFolder
from dml_lightning.app.jobs.plan import fingerprint

SETTINGS = {"lambda": 1.0, "product": {"spot": 0.5, "vary": {"vol": [0.1, 0.4]}}, "pilot": None}
FINGERPRINT = "5a12f2acf08282b8349abb7d9d96e1a937b6837cc8626a2fece01aa533415261"
FILES = {
    "sweep.json": '{"format": 1, "id": "0123456789abcdef0123456789abcdef"}',
    "0/job.json": """{"format": 1, "fingerprint": "another job", "status": "running", "error": "",
        "started": 1767225600000, "ended": null, "host": "node", "gpus": null}""",
    "1/job.json": f"""{{"format": 1, "fingerprint": "{FINGERPRINT}", "status": "finished",
        "error": "", "started": 1767225600000, "ended": 1767225609000, "host": "node",
        "gpus": "0"}}""",
    "1/metrics.json": '{"price_rmse": 0.25}',
    "1/pricer.safetensors": "",
}


def test_a_sweep_folder_of_format_1_is_taken_up(tmp_path):
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    assert fingerprint(SETTINGS, {}) == FINGERPRINT

    sweep = OutputFolder(tmp_path, "sweep.json")
    jobs = sweep.assign({FINGERPRINT: "0", "another job": "1"})
    assert sweep.identity() == "0123456789abcdef0123456789abcdef"
    assert jobs["another job"].status == "running"
    assert jobs[FINGERPRINT].outcome() == ({"price_rmse": 0.25}, None)
