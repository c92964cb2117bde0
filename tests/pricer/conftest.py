from pathlib import Path

import pytest

from dml_lightning import Pricer


@pytest.fixture
def stored():
    """A pricer of format 1, over two spots and a vol, with two replications. Never rewrite it."""
    return Path(__file__).parent / "format_1/pricer.safetensors"


@pytest.fixture
def pricer(stored):
    return Pricer.load(stored)
