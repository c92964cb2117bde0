"""The pricer of a finished run, and its product, built again from the config that it saved."""

from pathlib import Path
from typing import Any

from dml_lightning.app.jobs.build import build_group
from dml_lightning.app.jobs.folders import PRICER
from dml_lightning.app.jobs.settings import job_config, resolve
from dml_lightning.app.jobs.sources import file_hashes
from dml_lightning.app.sweeps.compose import Composer
from dml_lightning.app.sweeps.entry import make_task
from dml_lightning.errors import InputError
from dml_lightning.messages import warn
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.pricer.storage import module_name
from dml_lightning.product import Product


def load(run: str) -> tuple[Pricer, Product]:
    """From a run's folder, or the pricer file in it.

    A pricer's own settings are never built, so that loading a stranger's file runs no code.
    """
    path = Path(run).expanduser()
    folder, file = (path.parent, path) if path.is_file() else (path, path / PRICER)
    if not (file.is_file() and (folder / ".hydra" / "config.yaml").is_file()):
        raise InputError(
            f"{run} is not the folder of a finished run, with its {PRICER} and .hydra/. Name a "
            "run's folder, or a job's within a sweep. MLflow has it in the run's tag 'folder'."
        )
    composer = Composer(config_path=folder / ".hydra")
    make_task(composer)  # which finds the user's modules
    config = job_config(composer.compose([]))
    if str(config.product.get("_target_")).endswith(".LabelFile"):
        raise InputError(f"{run} was trained on a label file, so no reference can be simulated.")
    product = build_group(config, "product", Product)
    module: Any = None
    if module_name(file):
        model = build_group(config, "model")
        module = getattr(model, "module", model)
    pricer = Pricer.load(file, module)
    before, now = pricer.settings.get("hashes", {}), file_hashes(resolve(config, ""))
    if changed := [name for name, digest in now.items() if before.get(name, digest) != digest]:
        warn(f"{', '.join(changed)} changed since the run, and the reference follows the change.")
    return pricer, product
