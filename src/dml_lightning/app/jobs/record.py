"""Run a job, and write the files that hold its result."""

import json
import warnings
from functools import partial
from pathlib import Path

from dml_lightning.app.jobs.folders import PRICER, JobFolder
from dml_lightning.app.jobs.goal import Round
from dml_lightning.app.jobs.job import Job
from dml_lightning.app.jobs.plan import Plan
from dml_lightning.app.jobs.shared_reference import save_test_points
from dml_lightning.app.reports.predictions import write_predictions
from dml_lightning.errors import LabelWarning
from dml_lightning.files import write_text
from dml_lightning.labels.simulation import Simulation
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.tables import write_table
from dml_lightning.validation.evaluation import replication_errors
from dml_lightning.validation.findings import Report


def run_and_record(job: Job, plan: Plan, folder: JobFolder, progress: bool) -> str | None:
    """Write the pricer first and metrics.json last, and return the device that was used."""
    path, checkpoint = folder.path, folder.path / f".{plan.fingerprint[:16]}.ckpt"
    job.trainer.setdefault("default_root_dir", str(path))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LabelWarning)
        result = job.fit(progress, checkpoint, partial(_keep, path / PRICER, plan))
        pricer, losses = result.pricer, result.module.losses()
        pricer.settings = plan.settings
        pricer.save(path / PRICER)  # so that a failure of the reference cannot lose it
        write_table(path / "losses.csv", {"epoch": range(len(losses["loss"])), **losses})
        if result.outcome is not None:
            rounds = [vars(each) for each in result.outcome.rounds]
            write_table(path / "rounds.csv", {key: [r[key] for r in rounds] for key in rounds[0]})
        if plan.searched and not result.module.data.validates:  # it costs a second fit
            result.metrics["validation_rmse"] = result.module.validation_rmse()
        report = job.measure(result, progress, plan.product_key)
    said = [str(each.message) for each in caught if each.category is LabelWarning]
    report.warnings = [*dict.fromkeys([*said, *report.warnings])]
    result.metrics.setdefault("weights", float(pricer.weights.shape[1]))
    pricer.report = report.to_dict()
    pricer.save(path / PRICER)
    write_predictions(path, pricer, report)
    seeds = range(job.seed, job.seed + pricer.replications)
    if result.module.data.validates:  # else a second fit was scored, and only its mean is known
        fresh = result.module.data.validation_labels().up_to(0).map(lambda each: each[:1].cpu())
        errors = replication_errors(result.module.snapshot(), fresh)
        report.replications["validation_rmse"] = errors["price"].tolist()
    folder.write_replications({"seed": seeds, **report.replications})
    if isinstance(result.source, Simulation) and (state := folder.state()) and state.in_sweep:
        scheme = result.source.product.describe()  # a target can change the steps
        save_test_points(path, pricer, report, f"{plan.product_key} {scheme} {job.reference_paths}")
    notes = {key: pricer.report[key] for key in ("contract", "notes", "warnings")}
    notes |= {"labels": result.labels, "audit": result.audit, "table": str(report)}
    notes |= {"reference": report.on_reference} if report.on_reference else {}
    write_text(path / "notes.json", json.dumps(notes, indent=2) + "\n")
    folder.write_metrics(result.metrics)
    checkpoint.unlink(missing_ok=True)
    return result.module.fit_device


def _keep(file: Path, plan: Plan, pricer: Pricer, last: Round) -> None:
    """Save the best pricer so far, which an interrupt then leaves behind."""
    said = "The run did not finish."
    said += f" The worst error on fresh labels was {last.error:.2g}." if last.searched else ""
    pricer.settings, pricer.report = plan.settings, Report("", warnings=[said]).to_dict()
    pricer.save(file)
