"""`dml-lightning simulate`: write a product's labels to a file."""

import sys
from pathlib import Path

import torch
from omegaconf import DictConfig

from dml_lightning.app.jobs.build import build
from dml_lightning.errors import InputError
from dml_lightning.labels.label_file import write_labels
from dml_lightning.labels.simulation import Simulation
from dml_lightning.messages import warn
from dml_lightning.tables import check_output
from dml_lightning.validation.audit import audit
from dml_lightning.validation.steps import enough_steps


def simulate(config: DictConfig, output: Path) -> None:
    """Simulate, audit and write the labels that `config` describes."""
    check_output(output)
    source = (job := build(config)).source
    if not isinstance(source, Simulation):
        raise InputError("product=file has nothing to simulate. Choose another product.")
    if (product := enough_steps(source.product)) is not source.product:
        source = job.simulation(product, source.sampling)
    print(product.describe(), *product.notes(), sep="\n")
    for sentence in product.warnings():
        warn(sentence)
    on_gpu = config.trainer.accelerator != "cpu" and torch.cuda.is_available()
    labels = source.run("cuda" if on_gpu else "cpu", progress=sys.stderr.isatty())
    write_labels(output, labels)
    if source.reason:
        print(f"labels=auto chose {source.estimator.name}: {source.reason}.")
    if (verdict := audit(source.product, labels, source.estimator)).verdict == "failed":
        warn(verdict.message)
    print(f"Wrote {labels.price.numel():,} rows to {output}")
