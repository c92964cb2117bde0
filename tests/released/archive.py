"""Launch folders as each release left them: runs, a sweep and their MLflow store.

To make one again: `python tests/released/archive.py RELEASE CHECKOUT`, with commit 7666de8 in
CHECKOUT for 0.1.0, or 2ecddcd for 0.2.0.
"""

import io
import json
import os
import re
import sqlite3
import subprocess
import sys
import tarfile
import tempfile
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

QUICK = ("samples=64", "paths=2", "optimizer.epochs=2", "trainer.accelerator=cpu")
RUN = ("product=call", "replications=2", *QUICK, "tracking.log_model=true", "hydra.run.dir=run")
HOME = "/released/launch"  # stands for the folder in which it was made
#: A pricer of format 2: its price is so steep that its input is transformed.
STEEP = ("product.maturity=0.001", "product.payoff.strike=1", *QUICK[2:], "hydra.run.dir=steep")
CHECKPOINTED = ("optimizer=adam", "callbacks=checkpoint", *QUICK, "hydra.run.dir=checkpointed")
LABEL_FILE = ("simulate", "labels.csv", "product=barrier", *QUICK[:2])
#: Its saved config names a function by the path of its module.
AFFINE = ("product=berner_basket", "reference.paths=0", *QUICK, "model.width=4", "model.depth=1")


@dataclass(frozen=True)
class Release:
    version: str
    commands: tuple
    sweep: tuple
    jobs: tuple  #: the folders of the pricers that take one spot

    @property
    def archive(self):
        return Path(__file__).with_name(f"launch_folder_{self.version}.tar.xz")


FIRST = Release(
    "0.1.0",
    (RUN,),
    ("-m", "product=barrier,digital", "lambda=0.5", *QUICK, "hydra.sweep.dir=sweep"),
    ("run", "sweep/0", "sweep/1"),
)
SECOND = Release(
    "0.2.0",
    (RUN, STEEP, CHECKPOINTED, LABEL_FILE, (*AFFINE, "hydra.run.dir=affine")),
    (
        *("-m", "product=barrier,asian,autocall,berner_basket", *AFFINE[1:]),
        "hydra.sweep.dir=sweep",
    ),
    ("run", "steep", "checkpointed", "sweep/0", "sweep/1"),
)
RELEASES = {release.version: release for release in (FIRST, SECOND)}


def unpack(folder, home=HOME, release=FIRST):
    """Fill `folder`, as if the commands had run in `home` and it had then been moved or copied."""
    with tarfile.open(release.archive) as archive:
        archive.extractall(folder, filter="data")
    dump = Path(folder, "mlflow.sql")
    with closing(sqlite3.connect(Path(folder, "mlflow.db"))) as database:
        script = dump.read_text(encoding="utf-8").replace(HOME, str(home))
        database.executescript(script)
    dump.unlink()
    forget_places()


def forget_places():
    """Act as a new process: MLflow remembers where each run's files were, by the run's id."""
    if module := sys.modules.get("mlflow.tracking._tracking_service.utils"):
        module._artifact_repos_cache.clear()


def make(release, checkout):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch, "launch").resolve()
        folder.mkdir()
        environment = os.environ | {"PYTHONPATH": f"{checkout}/src", "DML_LIGHTNING_CACHE": scratch}
        (folder / "scenarios.csv").write_text("spot\n0.9\n1\n1.1\n9\n")
        predictions = [
            ("predict", job, "scenarios.csv", "-o", f"priced/{job.replace('/', '_')}.csv")
            for job in release.jobs
        ]
        for arguments in (*release.commands, release.sweep, *predictions):
            command = [sys.executable, "-m", "dml_lightning", *arguments]
            subprocess.run(command, cwd=folder, env=environment, check=True)
        with closing(sqlite3.connect(folder / "mlflow.db")) as database:
            (folder / "mlflow.sql").write_text("\n".join(database.iterdump()), encoding="utf-8")
        (folder / "mlflow.db").unlink()
        places = {str(folder): HOME, str(checkout): "/released/checkout"}
        _pack(release.archive, folder, places | {sys.prefix: "/released/python"})


def _pack(target, folder, placeholders):
    """Archive the files, without the paths, the host or the user that made them."""
    with tarfile.open(target, "w:xz") as archive:
        for file in sorted(file for file in folder.rglob("*") if file.is_file()):
            if file.suffix == ".png" or file.name == "best.ckpt":  # large, and never read again
                continue
            content = _anonymous_checkpoint(file) if file.suffix == ".ckpt" else file.read_bytes()
            for path, placeholder in placeholders.items():
                content = content.replace(path.encode(), placeholder.encode())
            content = re.sub(rb"('mlflow.user',)'[^']*'", rb"\1'user'", content)
            if file.name == "job.json":
                content = json.dumps(json.loads(content) | {"host": "host"}, indent=2).encode()
            entry = tarfile.TarInfo(file.relative_to(folder).as_posix())
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))


def _anonymous_checkpoint(file):
    """Its callbacks name their folder, which cannot be replaced inside the zip file."""
    import torch

    checkpoint, content = torch.load(file, weights_only=True), io.BytesIO()
    torch.save(checkpoint | {"callbacks": {}}, content)
    return content.getvalue()


if __name__ == "__main__":
    make(RELEASES[sys.argv[1]], Path(sys.argv[2]).resolve())
