"""The tutorial runs, and the manual's links lead somewhere."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from markdown_it import MarkdownIt

from tests.commands.support import succeed
from tests.training.support import shorten_rounds

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md")), ROOT / "docs/tutorial.ipynb"]


def cells(page, kind):
    every = json.loads(page.read_text(encoding="utf-8"))["cells"]
    return ["".join(cell["source"]) for cell in every if cell["cell_type"] == kind]


def tokens(page):
    parts = cells(page, "markdown") if page.suffix == ".ipynb" else [page.read_text("utf-8")]
    return MarkdownIt().enable("table").parse("\n\n".join(parts))


def anchors(page):
    found = tokens(page)
    titles = (found[i + 1].content for i, each in enumerate(found) if each.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    inline = (child for token in tokens(page) for child in token.children or [])
    for link in filter(None, (each.attrGet("href") or each.attrGet("src") for each in inline)):
        if not link.startswith("https://"):
            name, _, anchor = link.partition("#")
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), link


@pytest.mark.skipif(not shutil.which("cc"), reason="it ends by compiling C")
def test_the_tutorial_gives_a_checked_pricer_in_c(empty_folder, monkeypatch):
    shorten_rounds(monkeypatch, 0.4)
    names = {}
    for code in cells(PAGES[-1], "code"):
        exec(code, names)
    price, paid = names["today"].price[0], names["paid"].numpy()
    assert names["result"].metrics["target_met"] and not names["result"].report.warnings
    assert price == pytest.approx(paid.mean(), abs=0.001 + 4 * paid.std() / len(paid) ** 0.5)
    assert names["price"].value == pytest.approx(price, abs=1e-10)
    assert names["greeks"].outside.tolist() == [False, False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize("page", ["contracts.md", "own-estimators.md"])
def test_a_pages_examples_run_in_turn(page, workspace):
    shutil.copytree(ROOT / "examples", "examples")
    blocks, names = [each for each in tokens(ROOT / "docs" / page) if each.type == "fence"], {}
    for block in blocks:
        if file := re.match(r"# (conf/\S+)", block.content):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(block.content, encoding="utf-8")
        if block.info == "python":
            exec(block.content, names)
        for line in block.content.splitlines() if block.info == "sh" else ():
            succeed(*shlex.split(line)[1:])
    assert "product" in names or "auto" in names
