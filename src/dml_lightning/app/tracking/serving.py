"""Log a pricer as an MLflow model."""

import shutil
import tempfile
import warnings
from importlib.metadata import version
from pathlib import Path

import mlflow
import pandas as pd
from mlflow.models import infer_signature

from dml_lightning.pricer.pricer import Pricer

_NEEDS = ("mlflow", "numpy", "pandas", "safetensors", "torch")  # MLflow takes 10 s to guess them


def log_model(tracking_uri: str, run_id: str, pricer_file: Path) -> None:
    """Log `runs:/<id>/model`. It carries this package's code, so a server needs no copy of it."""
    pricer = Pricer.load(pricer_file)
    example = pd.DataFrame(dict.fromkeys(pricer.inputs, (1.0,)))
    signature = infer_signature(example, pd.DataFrame(pricer.predict(example.values).columns()))
    package = Path(__file__).parents[2]
    previous = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
    mlflow.set_tracking_uri(tracking_uri)
    try:
        with (
            tempfile.TemporaryDirectory() as scratch,
            mlflow.start_run(run_id),
            warnings.catch_warnings(action="ignore"),  # advice for whoever writes the model
        ):
            code = Path(scratch, package.name)
            shutil.copytree(package, code, ignore=shutil.ignore_patterns("__pycache__", "conf"))
            mlflow.pyfunc.log_model(
                name="model",
                python_model=str(Path(__file__).with_name("served_pricer.py")),
                artifacts={"pricer": pricer_file.as_uri()},
                code_paths=[str(code)],
                signature=signature,
                pip_requirements=[f"{name}=={version(name).partition('+')[0]}" for name in _NEEDS],
            )
    finally:
        mlflow.set_tracking_uri(previous)  # type: ignore[arg-type]
