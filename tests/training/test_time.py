"""`max_seconds` and the forecast, on a clock that the payoff moves, so that nothing is timed."""

import re
import time

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dml_lightning import BlackScholes, InputError, Job, Model, Product, Simulation
from dml_lightning.devices import CPU
from dml_lightning.training.pace import measure_pace
from tests.training.support import DIGITAL

pytestmark = pytest.mark.filterwarnings("ignore::dml_lightning.LabelWarning")


class Clock:
    """Each reading takes a moment, and each call of the payoff takes what it is told to."""

    def __init__(self, patch, path, call=0.0, moment=0.01):
        self.now, self.path, self.call, self.moment = 0.0, path, call, moment
        patch.setattr(time, "perf_counter", self.read)

    def read(self):
        self.now += self.moment
        return self.now

    def product(self, assets=1):
        def payoff(path):
            self.now += self.call + self.path * len(path)
            return (path.mean((1, 2)) - 1).relu()

        return Product(BlackScholes(assets=assets), payoff, steps=2)


@settings(max_examples=6)
@given(st.floats(1e-6, 1e-3), st.floats(0, 0.02))
def test_a_trial_finds_the_cost_of_a_path(path, call):
    with pytest.MonkeyPatch.context() as patch:
        simulation = Simulation(Clock(patch, path, call, moment=0).product(2), samples=64)
        pace = measure_pace(simulation, CPU, 0.4)
    assert pace.path == pytest.approx(path, rel=0.1)


@pytest.mark.parametrize(
    ("assets", "sizes"), [(1, {}), (2, {}), (2, {"samples": 100_000, "paths": 1000})]
)
def test_max_seconds_holds_from_the_first_round(monkeypatch, assets, sizes):
    """The usual first round, with its search, would take over 20 s."""
    job = Job((clock := Clock(monkeypatch, 2e-3)).product(assets), max_seconds=5, **sizes)
    start, result = clock.now, job.fit()
    assert 2.5 < clock.now - start < 5.5
    assert any("To hold max_seconds" in note for note in result.notes) == bool(sizes)
    today = result.pricer.predict([[1.0] * assets]).price
    assert today == pytest.approx(0.063 if assets == 1 else 0.045, abs=0.02)


def test_a_target_is_not_met_without_a_search(monkeypatch):
    product = Clock(monkeypatch, 2e-3).product()
    result = Job(product, target_error=10, max_seconds=5, reference_paths=0).run()
    assert result.metrics["target_met"] == 0 and "validation_max_error" not in result.metrics
    assert any("no time to search" in note for note in result.report.notes)
    assert "inf" not in str(result.report)


def test_a_long_run_first_says_what_to_expect(monkeypatch):
    job = Job(
        (clock := Clock(monkeypatch, 1e-3)).product(2), samples=512, paths=512, reference_paths=0
    )
    start, said = clock.now, []
    monkeypatch.setattr(
        "dml_lightning.app.jobs.job.tell", lambda text: said.append((clock.now, text))
    )
    job.fit()
    [(when, text)] = said
    minutes = re.fullmatch(
        r"This run will take about (\d+) minutes .* about 0\.\d GB of memory\.", text
    )
    assert when - start < 10 and int(minutes[1]) == round((clock.now - when) / 60)


def test_a_short_run_says_nothing_and_a_long_limit_is_announced(capsys):
    Job(DIGITAL).fit()
    assert capsys.readouterr().err == ""
    Job(DIGITAL, max_seconds=600, target_error=0.1).fit()
    assert re.fullmatch(r".* up to 10 minutes, and about 0\.\d GB.*\n", capsys.readouterr().err)


def test_a_fit_that_the_memory_cannot_hold_is_refused(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 4096 if "SIZE" in name else 2**19)
    with pytest.raises(InputError, match=r"about \d+ GB of memory, and the machine has 2.1 GB"):
        Job(DIGITAL, model=Model(1024, 16), replications=8).fit()
