"""A sweep of an earlier release resumes under later configs, but only for the same jobs."""

from pathlib import Path

import pytest

from dml_lightning.app.jobs.folders import OutputFolder
from dml_lightning.app.jobs.plan import Point, make_plan
from dml_lightning.app.jobs.upgrade import EarlierJobs
from dml_lightning.app.sweeps.compose import Composer
from tests.commands.support import state
from tests.released.archive import SECOND, unpack

CONF = Path(__file__).parents[2] / "conf"
TYPED = SECOND.sweep[2:-1]


@pytest.fixture
def adopted(empty_folder):
    """Whether a job is taken for a stored one, once `lines` are added to config.yaml."""
    unpack(empty_folder, empty_folder, SECOND)
    Path("later").mkdir()
    earlier = EarlierJobs(OutputFolder(Path("sweep"), "sweep.json").jobs())
    stored = {state(job.parent)["fingerprint"] for job in Path("sweep").glob("*/job.json")}

    def adopted(*overrides, lines=""):
        Path("later/config.yaml").write_text((CONF / "config.yaml").read_text() + lines)
        point = Point(["product=barrier", *TYPED, *overrides])
        config = Composer(config_path=Path("later")).compose(point.overrides)
        plan, _ = make_plan(config, point)
        assert plan.refusal is None
        return earlier.adopt(plan).fingerprint in stored

    return adopted


def test_keys_added_since_must_be_off_and_not_typed(adopted):
    assert adopted(lines="later: {a: null, b: false, c: 0, d: [], e: {}}")
    assert not adopted(lines="later: 1")
    assert not adopted("+trainer.enable_progress_bar=false")
    assert not adopted("lambda=0")
    assert not adopted("samples=null")


def test_a_target_is_the_same_under_its_released_path(adopted):
    released = "product.dynamics.drift._target_=dml_lightning.products.dynamics.affine.drift"
    assert adopted("product=berner_basket")
    assert adopted("product=berner_basket", released)
