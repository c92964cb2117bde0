"""Payoffs drawn from a grammar, whose discontinuities may be seen or hidden, monotone or not."""

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dml_lightning import (
    CEV,
    Bachelier,
    BlackScholes,
    Euler,
    Heston,
    LocalVol,
    Merton,
    Product,
    Simulation,
)
from dml_lightning.labels.analysis import probe
from dml_lightning.labels.conditioning.direction import Line
from dml_lightning.labels.estimators import ranking
from dml_lightning.labels.estimators.conditional import _roots, general_obstacle
from dml_lightning.testing import LIMIT, Trial
from dml_lightning.tracing import traced_values

MODELS = {
    "black-scholes": BlackScholes([0.2, 0.3], 0.03, assets=2, correlation=-0.3),
    "bachelier": Bachelier(assets=2, correlation=0.5),
    "heston": Heston(eta=0.5),
    "merton": Merton(),
    "dividends": BlackScholes(cash_dividends={"times": [0.5], "values": [0.03]}),
    "vol table": LocalVol({"times": [1], "spots": [0.5, 1.5], "vols": [[0.35, 0.15]]}),
    "own sde": Euler(lambda x, t: 0.5 * (1 - x), lambda x, t: 0.2 * (1 + x * x).sqrt(), assets=2),
    "local vol": CEV(0.25, 0.5, assets=2),
}
levels = st.sampled_from(["0.9", "1.0", "1.05", "1.2"])


def spelt(*forms, **parts):
    """Source code in one of the `forms`, with its `parts` filled in."""
    return st.builds(
        lambda form, **drawn: f"({form.format(**drawn)})", st.sampled_from(forms), **parts
    )


spots = st.sampled_from(
    [
        *("p[:, -1, 0]", "p[:, 0, -1]", "p.mean((1, 2))", "p.amin((1, 2))"),
        *("p[:, :, 0].max(1).values", "p[:, -1].amin(1)", "p[:, :, -1].median(1).values"),
        *("p[:, :, 0].sort(1).values[:, 1]", "p.flatten(1).topk(2, 1).values[:, 1]"),
        *("p[:, -1, 0].sub_(0.05)", "edited(p)"),  # these change the path in place
    ]
)
rising = st.recursive(
    spots,
    lambda x: spelt(
        *("({a} + {b}) / 2", "torch.maximum({a}, {b})", "{a}.clamp({k})", "{a}.clamp(max={k})"),
        *("({a} - 1).exp()", "2 - {a}", "{a} + {b} - {b}"),
        a=x,
        b=x,
        k=levels,
    ),
    max_leaves=3,
)
numbers = rising | spelt(
    *("{a} * {b}", "1 + {a} - {b}", "0.9 + ({a} - 1).abs()", "0.9 + 3 * ({a} - 1) ** 2"),
    *("{a} - 0.3 * ({b} > 1)", "{a} - 3 * ({b} - 1.5).relu()"),
    a=rising,
    b=spots,
)
events = st.recursive(
    spelt("{a} > {k}", "{a} < {k}", "{a} >= {k}", "{k} >= {a}", a=numbers, k=levels)
    | spelt(
        "(p > {k}).any(2).any(1)", "(p > {k}).any(2).all(1)", "(p < {k}).sum((1, 2)) == 1", k=levels
    ),
    lambda e: spelt("{a} & {b}", "{a} | {b}", "~{a}", "{a} ^ {b}", a=e, b=e),
    max_leaves=3,
)
seen = spelt(
    *("{e} * {a}", "torch.where({e}, {a}, {b})", "{a}.masked_fill({e}, 0.5)"),
    *("{e}.double() - {f} * {b}", "{e}.long() * {f} + {a}"),
    e=events,
    f=events,
    a=numbers,
    b=spots,
)
hidden = spelt(
    *("({a} - 1).sign()", "(4 * {a}).floor()", "{a}.long()", "{a} % 0.5", "{a}.detach()"),
    *("{a} * p[:, :, 0].argmax(1)", "({a} - 1).relu() != 0"),
    a=numbers,
)
ranks = spelt(
    "(lambda r: r[:, 0].clamp(max=1) + 0.2 * (r[:, 0] > {k}) + 0.3 * (r[:, -1] > {k}))({r})",
    "(lambda r: r[:, 0] + 0.2 * ((r[:, 0] - r[:, 1]).abs() > {k} / 10))({r})",
    r=spelt("p.flatten(1).sort(1).values", "p.flatten(1).topk(2, 1).values"),
    k=levels,
)
tight = spelt(
    *("(({a} - {k}) / {w}).clamp(0, 1)", "(({a} - {k}).relu() - ({a} - {k} - {w}).relu()) / {w}"),
    "(({a} - {k}) / {w}).sigmoid()",
    a=spots,
    k=levels,
    w=st.sampled_from(["1e-5", "1e-8"]),
)
small_legs = spelt("{a} + 0.05 * {b}", a=numbers | seen, b=tight | seen | hidden)
payoffs = st.one_of(
    seen, spelt("{a} + {b}", a=seen, b=seen | hidden), numbers, hidden, ranks, tight, small_legs
)


def edited(path):
    last = path[:, -1, -1]
    last *= 1.1
    return last


def product(source, model):
    return Product(
        MODELS[model], eval(f"lambda p: {source}", {"torch": torch, "edited": edited}), steps=3
    )


def mismatch(source, model, paths):
    made = product(source, model)
    trial = Trial(made, 1.0, paths)
    labels = trial.labels(Simulation(made).estimator)
    return trial.mismatch({kind: labels[kind] for kind in ("price", "delta")})


def missed_discontinuities(source, model):
    """How many, along some lines of paths, lie at none of the roots."""
    made = product(source, model)
    if general_obstacle(made):
        return 0
    plan, chain = _roots(made), made.chain(*probe(made, 8, 1))
    line = Line.through(chain, plan.tested_steps(chain) if plan.count else [2])
    cuts = plan.locate(chain, line, 0) if plan.count else torch.full((1, 8, 1), 99)
    with torch.no_grad():
        low, width = torch.linspace(-3, 3, 121).double().expand(8, -1), 0.05
        for _ in range(30):  # into the half over which the payoff changes more
            width /= 2
            left, middle, right = (chain.value(line.at(low + k * width)) for k in range(3))
            low = low + width * ((right - middle).abs() > (middle - left).abs())
    return (((right - left).abs() > 1e-6) & ((cuts - low).abs().amin(0) > 0.01)).sum().item()


def examples(count):
    return settings(max_examples=count, suppress_health_check=list(HealthCheck))


@examples(40)
@given(payoffs, st.sampled_from(list(MODELS)))
def test_auto_agrees_with_bump_and_revalue(source, model):
    assert mismatch(source, model, 128) < LIMIT


@pytest.mark.slow
@examples(300)
@given(payoffs, st.sampled_from(list(MODELS)))
def test_auto_agrees_with_bump_and_revalue_on_many(source, model):
    assert mismatch(source, model, 512) < LIMIT


@examples(60)
@given(seen | numbers | ranks, st.sampled_from(list(MODELS)[:4]))
def test_the_payoff_is_continuous_between_the_roots(source, model):
    assert missed_discontinuities(source, model) == 0


def test_both_would_catch_the_last_of_some_roots_taken_for_the_first(monkeypatch):
    monkeypatch.setattr(
        traced_values,
        "Discontinuity",
        lambda tests, last, right=traced_values.Discontinuity: right(tests, not last),
    )
    monkeypatch.setattr(ranking, "pathwise_fault", lambda product: None)
    one_touch = "(p > 1.05).any(2).any(1)"
    assert missed_discontinuities(one_touch, "black-scholes") > 0
    assert mismatch(one_touch, "black-scholes", 128) > LIMIT
