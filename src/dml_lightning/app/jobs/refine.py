"""Rounds of labels and fit, each larger than the last, until a goal is reached."""

import copy
import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import astuple, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from dml_lightning.app.jobs.goal import Goal, Outcome, Round
from dml_lightning.errors import LabelWarning
from dml_lightning.files import atomic_path
from dml_lightning.labels.labels import Labels
from dml_lightning.labels.sampling import stream_seed
from dml_lightning.labels.simulation import Simulation
from dml_lightning.messages import tell
from dml_lightning.pricer import storage
from dml_lightning.pricer.pricer import Pricer
from dml_lightning.progress import progress_bar
from dml_lightning.recipe import recipe_for
from dml_lightning.training.data import SimulatedData
from dml_lightning.training.fit import fit
from dml_lightning.training.forecast import LONG, duration, gigabytes, memory
from dml_lightning.training.module import DifferentialModule
from dml_lightning.training.optimizers.settings import Soap
from dml_lightning.training.preflight import usable_labels
from dml_lightning.training.preparation.targets import Units
from dml_lightning.training.rounds.placement import ErrorMap, Placed
from dml_lightning.training.rounds.pool import Pool, RoundData, noise_share
from dml_lightning.training.rounds.sizes import Costs
from dml_lightning.training.rounds.time_limit import TimeLimit
from dml_lightning.training.rounds.warm_start import WarmModule
from dml_lightning.training.saving import checkpoints
from dml_lightning.training.trainer import device_of
from dml_lightning.validation import points
from dml_lightning.validation.fresh import Check, check_on_fresh_labels
from dml_lightning.validation.steps import POINTS, step_bias

_LONGEST = 3600.0  # counted seconds in all, where the user gives no time


class Refinement:
    """Trains `module`'s settings on `simulation`, until `goal`.

    Args:
        sizes: The first round's samples and paths. None chooses.
        began: When the time for the goal started, on the clock of `time.perf_counter`.
    """

    def __init__(
        self,
        goal: Goal,
        simulation: Simulation,
        module: DifferentialModule,
        sizes: tuple[int | None, int | None],
        trainer: Mapping[str, Any],
        began: float,
    ) -> None:
        self.goal, self.simulation, self.settings, self.sizes = goal, simulation, module, sizes
        self.trainer, self.began, self.module = trainer, began, module
        self.recipe = recipe_for(len(simulation.product.inputs)).rounds
        self.data = SimulatedData(simulation)
        self.data.device = device_of(trainer)
        self.costs = Costs(simulation, self.data.exact)
        self.rounds: list[Round] = []
        self.notes: list[str] = []
        self._limit: TimeLimit | None = None
        self.label_seconds, self.bias = 0.0, 0.0
        self._pool: Pool | None = None
        self._best: Pricer | None = None
        self._latest: Pricer | None = None  # the next fit starts from it, though it may be worse
        self._check: Check | None = None  # the best pricer's
        self._units: Units | None = None

    def run(
        self,
        progress: bool = False,
        checkpoint: Path | None = None,
        keep: Callable[[Pricer, Round], object] | None = None,
    ) -> tuple[Pricer, Outcome]:
        """The best pricer. `keep` gets it after each round; without one, Ctrl-C returns it."""
        if self.goal.seconds is not None:
            self._limit = TimeLimit(self.goal.seconds, self.costs, self.data.device)
        self.bias, seconds = self._step_bias(), min(self._planned, self._left / 4)
        with progress_bar("Rounds", 100, progress) as bar:
            try:
                while not (self.rounds and (ended := self._ended(seconds))):
                    if self._left < 2.5 * seconds:  # what is left would not make a larger round
                        seconds = max(self._left, seconds * (not self.rounds))
                    self._forecast(seconds)
                    self._round(seconds, progress)
                    if checkpoint is not None:
                        (self._resume if len(self.rounds) == 1 else self._save)(checkpoint)
                    assert self._best is not None
                    if keep is not None:
                        keep(self._best, self.rounds[-1])
                    if self.rounds[-1].searched:
                        worst = self.rounds[-1].error
                        bar.set_postfix_str(f"worst error so far {worst:.2g}", False)
                    bar.update(int(100 * self._share_done) - bar.n)
                    seconds = self._planned
            except KeyboardInterrupt:
                if keep is not None or not self.rounds:
                    raise
                ended = "at Ctrl-C"
        assert self._best is not None
        self.module.start(self._best, self._best.weights)
        work = min(self.goal.seconds or math.inf, self._planned / 2)
        failed = self.data.audit is not None and self.data.audit.verdict == "failed"
        biased = failed or bool(self.simulation.bias_warning)
        worst_at = self._check.at if self._check else None
        return self._best, Outcome(self.goal, self.rounds, self.bias, ended, work, biased, worst_at)

    @property
    def _planned(self) -> float:
        """The seconds of the next round."""
        return self.recipe.first_seconds * self.recipe.growth ** len(self.rounds)

    @property
    def _left(self) -> float:
        return (self.goal.seconds or math.inf) - (time.perf_counter() - self.began)

    @property
    def _share_done(self) -> float:
        """Of the time, or of the way to the target on a scale of logarithms."""
        first, last = (max(self.rounds[index].error, 1e-300) for index in (0, -1))
        wanted = self.goal.fit_error(self.bias)
        gained = (
            math.log(first / last) / math.log(first / wanted)
            if 0 < wanted < first < math.inf
            else 0
        )
        return min(1, max(gained, self.rounds[-1].seconds / (self.goal.seconds or math.inf)))

    def _ended(self, seconds: float) -> str | None:
        last = self.rounds[-1]
        if last.error + last.stderr <= self.goal.fit_error(self.bias):
            return "when the fit was close enough"
        if self.goal.seconds is not None and self._limit is not None:
            least = max(0.1 * self.goal.seconds, 0.5, self._limit.shortest_round)
            return "at max_seconds" if self._left < least else None
        if len(self.rounds) > 3 and last.error > self.recipe.gained * self.rounds[-3].error:
            return "when two rounds had gained little"
        return "before a round that would pass an hour" if 1.5 * seconds > _LONGEST else None

    def _forecast(self, seconds: float) -> None:
        """Say what to expect before a run that may be long, or else before each long round."""
        limit, spent = self.goal.seconds, time.perf_counter() - self.began
        if limit is None and not self.rounds:  # the user's own sizes may make it long
            seconds = self.costs.labels(*self._first_sizes(seconds, seconds))
        if (limit or spent + seconds) <= LONG or (limit and self.rounds):
            return
        half, axes = (limit or seconds) / 2, len(self.simulation.product.inputs)
        samples = min(2 * self.costs.sizes(half, half, axes)[0], self.costs.most_samples)
        network = self.settings.model.network(axes, samples)
        network = self.costs.grown(self.settings.model, network, half, axes).network(axes, samples)
        values, replications = samples * self.simulation.values, self.simulation.replications
        size = gigabytes(memory(values, Soap(), network, samples, replications))
        subject = "Labels and fit" if limit else f"Round {len(self.rounds) + 1}"
        bound = "up to" if limit and self.goal.error else "about"
        tell(
            f"{subject} will take {bound} {duration(limit or seconds)}, and about {size} of memory."
        )

    def _step_bias(self) -> float:
        product = self.simulation.product
        if product.exact_steps or self.goal.error is None:
            return 0.0
        inputs = points.spread_out(product, product.test_inputs(256), POINTS)
        with torch.inference_mode(False), torch.no_grad():
            found = step_bias(product, inputs, self.goal.error / 3, min(2.0, self._left / 20))
        return found.bias.abs()[found.least > 0].max().item() if found.least.any() else 0.0

    def _round(self, seconds: float, progress: bool) -> None:
        recipe, targeted = self.recipe, self.goal.error is not None
        checking = (recipe.targeted_check_share if targeted else recipe.check_share) * seconds
        if self._limit is not None:
            checking = max(checking, self._limit.search_seconds) if self._limit.searches else 0.0
            seconds = max(seconds, min(3 * checking, self._left))
        deadline = time.perf_counter() + seconds
        noisy = self.rounds[-1].noisy if self.rounds else not self.costs.exact
        label_share = recipe.noisy_label_share if noisy else recipe.label_share
        labelling = label_share * (seconds - checking)
        simulation = self._simulation(labelling, seconds - checking - labelling)
        labels = self._labels(simulation, progress)
        pool = Pool(labels, labels.price.new_full(labels.price.shape[1:], simulation.paths))
        pool = self._pool.joined(pool, self.costs.most_samples) if self._pool else pool
        fitting = seconds - checking - self.costs.labels(simulation.samples, simulation.paths)
        if self.goal.seconds is not None:
            # Labels that ran over their share still deserve a fit.
            least = min(self.label_seconds, self._left - checking) / 3
            fitting = max(deadline - checking - time.perf_counter(), least)
        module = self._fit(pool, max(fitting, seconds / 10), progress)
        with warnings.catch_warnings(action="ignore", category=LabelWarning):  # of a rough start
            pricer = self._latest = module.pricer()
        best, check = pricer, None
        if checking:
            best, check = self._better(pricer, labels, simulation.seed, checking, seconds)
        noisy = not (self.costs.exact or module.cut_short)
        if noisy and check is not None:  # with no time for a search, there is none for this
            noisy = noise_share(simulation, pricer, labels) > 0.5
        self._check = check
        sizes = len(pool.paths), simulation.paths, best.network.size
        worst = (check.worst, check.stderr) if check else (math.inf, 0.0)
        now = Round(time.perf_counter() - self.began, *sizes, *worst, noisy)
        self._pool, self._best, self.module, self.rounds = pool, best, module, [*self.rounds, now]

    def _better(
        self, pricer: Pricer, labels: Labels, seed: int, checking: float, seconds: float
    ) -> tuple[Pricer, Check]:
        """The new `pricer` or the best so far, by a search that takes `checking` seconds."""
        rivals, targeted = [pricer, *filter(None, [self._best])], self.goal.error is not None
        checks = self._checks(rivals, labels, seed, checking)
        # The newer fit saw more labels, so it gives way only to one that is clearly better.
        new, old = checks[0], checks[-1]
        worse = new.worst - 2 * new.stderr > old.worst if targeted else new.rmse > 1.1 * old.rmse
        best, check = (rivals[-1], old) if worse else (pricer, new)
        longer = min(self.recipe.confirming_share * seconds, self._left)
        if check.worst + check.stderr <= self.goal.fit_error(self.bias) and longer > checking:
            rivals.sort(key=lambda each: each is not best)
            again = self._checks(rivals, labels, stream_seed(seed, 199), longer)[0]
            check = max(check, again, key=lambda each: each.worst + each.stderr)
        return best, check

    def _first_sizes(self, labelling: float, fitting: float) -> tuple[int, int]:
        usual = self.costs.sizes(labelling, fitting, len(self.simulation.product.inputs))
        samples = self.sizes[0] or self.recipe.first_samples
        paths = 1 if self.costs.exact else math.prod(usual) // samples
        return samples, self.sizes[1] or max(paths, 1)

    def _sizes(self, labelling: float, fitting: float) -> tuple[int, int]:
        """The new samples, and the paths for each."""
        if self._best is None:
            wanted = self._first_sizes(labelling, fitting)
        else:
            wanted = self.costs.sizes(labelling, fitting, self._best.network.inputs)
        if self._limit is None:
            return wanted
        left = self._left - self._limit.searches * self._limit.search_seconds
        sizes = self._limit.sizes(*wanted, max(labelling, left / 2))
        if self._best is None and any(self.sizes) and sizes != wanted:
            self.notes.append(
                f"To hold max_seconds, the first round took {sizes[0]:,} samples of {sizes[1]:,} "
                f"paths, in place of {wanted[0]:,} of {wanted[1]:,}."
            )
        return sizes

    def _simulation(self, labelling: float, fitting: float) -> Simulation:
        simulation = copy.copy(self.simulation)
        simulation.samples, simulation.paths = self._sizes(labelling, fitting)
        if self._best is None or self._pool is None:
            return simulation
        simulation.seed = stream_seed(simulation.seed, 200 + len(self.rounds))
        simulation.sampling = self._placed(self._best, self._pool.labels, bool(self.goal.error))
        if self.goal.error and self.recipe.samples_at_maxima and self._check:
            simulation.sampling = replace(simulation.sampling, maxima=self._check.maxima)
        return simulation

    def _placed(self, pricer: Pricer, labels: Labels, wide: bool) -> Placed:
        errors = ErrorMap.measure(pricer, labels)
        return Placed(self.simulation.sampling, pricer.training_range, errors, wide)

    def _checks(
        self, pricers: list[Pricer], labels: Labels, seed: int, seconds: float
    ) -> list[Check]:
        product, covered = self.simulation.product, pricers[0].training_range
        placed = self._placed(pricers[0], labels, True)
        drawn = product.place(placed.normals(product, self.recipe.check_points, seed + 1))
        ends = [covered.low[None], covered.high[None]] if self.recipe.checks_ends else []
        pool = torch.cat([drawn, *ends])
        work, start = seconds / self.costs.check_pace, time.perf_counter()
        found = check_on_fresh_labels(product, pricers, pool, work, seed, self.costs.exact)
        # A shorter one has mostly fixed costs.
        if self.goal.seconds is not None and (spent := time.perf_counter() - start) > 1:
            self.costs.check_pace = min(spent / work, 3 * self.costs.check_pace)
        return found

    def _labels(self, simulation: Simulation, progress: bool) -> Labels:
        start, data = time.perf_counter(), self.data
        if self.rounds:
            with warnings.catch_warnings(action="ignore", category=LabelWarning):  # said already
                labels = simulation.run(self.data.device, progress)
        else:  # only these inputs have the law that the audit needs
            data.simulation, data.progress = simulation, progress
            data.setup("fit")
            labels = data.labels
        labels = labels.map(Tensor.cpu)  # where the pricer and the checkpoint read them
        spent = time.perf_counter() - start - data.seconds["audit"] * (not self.rounds)
        self.label_seconds += spent
        if self.goal.seconds is not None:
            self.costs.labels_timed(simulation.samples, simulation.paths, spent)
        return labels

    def _fit(self, pool: Pool, seconds: float, progress: bool) -> WarmModule:
        given, start, previous = self.settings, time.perf_counter(), self._latest
        if self._units is None or (self._units.drops_axes and hasattr(given.model, "width")):
            labels = usable_labels(pool.labels, given.model, given.loss, self.data.origin)[0]
            self._units = given.units_of(labels)
        axes, samples = self._units.scaling.projection.shape[2], len(pool.paths)
        model = self.costs.grown(given.model, previous and previous.network, seconds, axes)
        network, timed = model.network(axes, samples), self.goal.seconds is not None
        # Under a limit the deadline ends the fit, so the count need only be generous.
        optimizer = self.costs.optimizer(
            given.optimizer, network, samples, seconds * (1 + 3 * timed)
        )
        module = WarmModule(
            *(model, optimizer, given.loss, given.seed),
            units=self._units,
            previous=previous,
            deadline=start + seconds if timed else math.inf,
            targeted=self.goal.error is not None,
        )
        with warnings.catch_warnings(action="ignore", category=LabelWarning):
            fit(module, RoundData(self.data, pool), progress, **self.trainer)
        module.data = self.data
        if timed and previous is not None:
            epochs = module.global_step / math.ceil(samples / module.method.batch(samples))
            self.costs.timed(module.method, network, samples, epochs, time.perf_counter() - start)
        return module

    def _save(self, path: Path) -> None:
        assert self._best and self._latest and self._pool
        if self.rounds[-1].seconds < checkpoints.interval():
            return
        state = {
            "settings": self.settings.settings() | vars(self.goal),
            "fingerprint": torch.tensor(self.data.fingerprint()[2:], dtype=torch.float64),
            "rounds": [astuple(each) for each in self.rounds],
            "labels": dict(vars(self._pool.labels)),
            "paths": self._pool.paths,
            "pricers": [storage.pack(each.parts()) for each in (self._best, self._latest)],
            "label_seconds": self.label_seconds,
        }
        try:
            with atomic_path(path) as scratch:
                torch.save({checkpoints.KEY: state}, scratch)
        except OSError as error:
            message = f"The run goes on with no checkpoint, as {path} cannot be written"
            warnings.warn(f"{message}: {error.strerror}.", LabelWarning, stacklevel=1)

    def _resume(self, path: Path) -> None:
        """Go on from the rounds in `path`. The first was made again, for its audit and units."""
        if (state := checkpoints.read_or_drop(path)) is None:
            return
        state, own = state[checkpoints.KEY], torch.tensor(self.data.fingerprint()[2:]).double()
        same = state["settings"] == self.settings.settings() | vars(self.goal)
        if not (same and checkpoints.close(state["fingerprint"], own)):
            checkpoints.drop(path, "was made with other settings or labels")
            return
        module = getattr(self.settings.model, "module", None)
        self._best, self._latest = (
            Pricer(**storage.unpack(header, tensors, module, "The checkpoint"))
            for header, tensors in state["pricers"]
        )
        self._pool = Pool(Labels(**state["labels"]), state["paths"])
        self.rounds = [Round(*each) for each in state["rounds"]]
        self.began = time.perf_counter() - self.rounds[-1].seconds
        self.label_seconds = state["label_seconds"]
