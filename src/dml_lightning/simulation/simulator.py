"""Where a model and a contract meet: from inputs and normal draws to paths."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from dml_lightning.contracts.contract import rolls_forward
from dml_lightning.contracts.payoff import Payoff
from dml_lightning.errors import InputError, Unmet, UserCodeError
from dml_lightning.inputs.vary import Varied
from dml_lightning.market.curves import average
from dml_lightning.models.base import Dynamics, as_tensor
from dml_lightning.simulation.clock import Clock
from dml_lightning.simulation.paths import Paths
from dml_lightning.simulation.timeline import Timeline
from dml_lightning.work import PathWork


@dataclass(frozen=True, eq=False)
class Simulator:
    """A model and a payoff on one timeline. The numbers in `varied` come with each sample."""

    dynamics: Dynamics
    payoff: Payoff
    timeline: Timeline
    varied: Varied
    spots: Tensor  #: today's: (assets,)

    def paths(self, inputs: Tensor, draws: Tensor, aggregated: bool = True) -> Paths:
        """From `inputs` (samples, inputs), for `draws` (steps, samples, paths, factors)."""
        return self._paths(inputs, draws, aggregated, looped=self.vmap_failure is not None)

    @cached_property
    @torch.inference_mode(False)
    @torch.enable_grad()
    def vmap_failure(self) -> Unmet | None:
        """Why the payoff must be called for one sample at a time, if varied terms force that."""
        if not self.varied.of("payoff"):
            return None
        inputs = self.varied.today(self.spots).repeat(3, 1).requires_grad_()
        draws = inputs.new_zeros(self.timeline.steps, 1, 5, self.dynamics.factors)
        paths = self._paths(inputs, draws, aggregated=True, looped=False)
        if rolls_forward(self.payoff):  # some mistakes in `advance` show only on plain terms
            replace(paths, terms={}).value(paths.run())
        try:
            paths.value(paths.run())
        except InputError as error:
            line = f" ({error.line})" if isinstance(error, UserCodeError) else ""
            return Unmet(
                f"the payoff does not run under torch.vmap{line}",
                "Write x = x + y for +=, torch.where for an `if` or a mask, and torch.exp for "
                "math.exp.",
            )
        return None

    @cached_property
    @torch.inference_mode(False)
    def loadings(self) -> Tensor:
        """Each asset's σ√T today, in the spot's units, split by factor: (assets, factors)."""
        instant, maturity = torch.tensor(1e-16, dtype=torch.float64), self.timeline.dates.maturity
        flat = self.dynamics.flat_between(instant.new_zeros(1), instant.new_full((1,), maturity))

        def spots(draw: Tensor) -> Tensor:
            # Antithetic differences, since some models hide some of their draws from autograd.
            (step,) = flat.steps(draw[None, None], instant, 1)
            state = step.law(self.dynamics.start(self.spots.view(1, 1, -1))).sample(step.noise)
            return self.dynamics.observe(state)[0]

        bumps = 1e3 * torch.eye(self.dynamics.factors, dtype=torch.float64)
        slopes = (spots(bumps) - spots(-bumps)).T / 2e3
        return slopes * (maturity / instant).sqrt()

    def work(self, policy: float) -> PathWork:
        """What one path takes, given the work of following an exercise `policy`."""
        model, timeline = self.dynamics, self.timeline
        visited = len(timeline.times) if model.merges and not self.varied.inputs else timeline.steps
        moved = bool(self.varied.of("dynamics", "clock"))
        return PathWork(
            states=visited * model.factors,
            draws=timeline.steps * model.factors,
            state_dependent=not model.merges,
            through_variance=model.mixture and timeline.steps > 1 and moved,
            policy=policy,
        )

    def _paths(self, inputs: Tensor, draws: Tensor, aggregated: bool, looped: bool) -> Paths:
        timeline, assets = self.timeline, self.dynamics.assets
        numbers = partial(self.varied.by_sample, columns=inputs[:, assets:])
        when, dynamics = numbers("clock"), self.dynamics.with_values(**numbers("dynamics"))
        maturity = timeline.dates.maturity
        stretch = as_tensor(when.get("maturity", maturity), inputs) / maturity
        clock = Clock(stretch, when.get("time"), timeline.first_stop)
        steps, ends = timeline.stepping.steps(dynamics, draws, clock, aggregated)

        def stretched(times: tuple[float, ...]) -> Tensor:
            return replace(clock, age=None)(inputs.new_tensor(times).view(1, 1, -1))

        times, now = stretched(timeline.times), inputs.new_zeros(1, 1, 1)
        now = now if clock.age is None else clock(now)
        payment = timeline.dates.own.payment
        paid = times if payment is None else stretched((*timeline.times[:-1], payment))
        terms = numbers("payoff")
        return Paths(
            dynamics=dynamics,
            payoff=self.payoff,
            start=dynamics.start(inputs[:, None, :assets]),
            steps=steps,
            ends=ends,
            times=times,
            discounts=_discounts(dynamics, now, paid),
            dividends=timeline.stepping.dividends_on_dates(inputs),
            age=now[..., 0],
            terms={name: each.detach() for name, each in terms.items()} if looped else terms,
            looped=looped,
            shows_latent=not self.varied.of("dynamics", "clock"),
        )


def _discounts(dynamics: Dynamics, now: Tensor, times: Tensor) -> Tensor:
    """From each of `times` (samples or 1, 1, dates) back to `now`."""
    until = times.movedim(-1, 0).unsqueeze(-1)
    rates = average(dynamics.rate, *torch.broadcast_tensors(now, until))
    return torch.exp(-rates * (until - now)).squeeze(-1).movedim(0, -1)
