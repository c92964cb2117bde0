"""A sweep's table names a winner only when there is one. The errors here are simulated."""

import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from scipy import stats

from dml_lightning.app.reports import markup, summary, sweep_table
from dml_lightning.app.reports.comparison import JobResult, SweepResults
from dml_lightning.app.reports.ranking import Scores, rank
from dml_lightning.app.reports.sweep_table import Column
from dml_lightning.app.sweeps.conclusion import shared_fits, tie_break

SWEEPS = 200


def job(setting, errors, seed=0, product="", metric="price_rmse", **more):
    return JobResult(
        {"lambda": setting, "seed": seed},
        f"{setting}-{seed}{product}",
        {metric: float(np.mean(errors)), **more},
        product=product,
        seeds=range(seed, seed + len(errors)),
        replications={metric: list(errors)},
    )


def simulated(generator, sizes, fits, shared, products=1):
    """Errors that scatter by 30%, of whose variance the share `shared` comes from the seed."""
    jobs = []
    for product in range(products):
        by_seed = generator.normal(size=fits)
        for index, size in enumerate(sizes):
            noise = shared**0.5 * by_seed + (1 - shared) ** 0.5 * generator.normal(size=fits)
            seed = 0 if shared else index * fits
            errors = size * np.exp(0.3 * noise)
            jobs.append(job(index + 100 * product, errors, seed, str(product)))
    return SweepResults(jobs)


def stars(*arguments, **options):
    """In each of 200 sweeps, the rows that its table marks."""
    generator = np.random.default_rng(0)
    tables = (simulated(generator, *arguments, **options) for _ in range(SWEEPS))
    return [[i for i, c in enumerate(sweep_table.columns(t)[0].cells) if c == "*"] for t in tables]


@pytest.mark.parametrize("shared", [0, 0.7])
@pytest.mark.parametrize(
    ("count", "fits", "products"), [(2, 2, 1), (2, 8, 1), (3, 4, 1), (10, 8, 1), (2, 4, 6)]
)
def test_equal_settings_seldom_get_a_winner(count, fits, products, shared):
    assert sum(map(bool, stars([1] * count, fits, shared, products))) <= 0.07 * SWEEPS


def test_the_same_check_catches_a_rule_of_two_standard_errors(monkeypatch):
    def normal(size, variances):
        return 2 * stats.norm.sf(abs(size) / sum(each for each, _ in variances) ** 0.5)

    monkeypatch.setattr("dml_lightning.app.reports.ranking._p_value", normal)
    assert sum(map(bool, stars([1, 1], 2, 0.7))) > 0.07 * SWEEPS


def test_a_real_difference_is_found_and_more_often_on_shared_seeds():
    paired, apart = stars([1.5, 1, 1.5], 8, 0.7), stars([1.5, 1, 1.5], 8, 0)
    assert all(marked in ([], [1]) for marked in paired + apart)
    assert paired.count([1]) > 0.8 * SWEEPS > apart.count([1]) > 0.2 * SWEEPS


@pytest.mark.parametrize(
    ("first", "test", "options"), [(0, stats.ttest_rel, {}), (9, stats.ttest_ind, {"equal_var": 0})]
)
def test_p_is_scipys(first, test, options):
    low, high = np.random.default_rng(0).lognormal([[0], [1]], size=(2, 5))
    gap = rank([Scores(dict(enumerate(low))), Scores(dict(enumerate(high, first)))]).gaps[1]
    assert gap.p == pytest.approx(test(np.log(high), np.log(low), **options).pvalue)


def test_a_gap_that_the_references_noise_could_explain_is_a_tie():
    low, high = ({seed: size + seed / 1000 for seed in range(8)} for size in (1, 1.05))
    noise = np.random.default_rng(0).normal(0, 0.4, 16)
    assert rank([Scores(low, noise), Scores(high, 1.05 * noise)]).winner == 0  # both move alike
    assert rank([Scores(low, noise), Scores(high, -noise)]).winner is None


def test_a_bound_wins_only_if_it_is_below_the_others():
    def winner(other):
        errors = np.array([0.99, 1, 1.01])
        jobs = [job(i, s * errors, price_reference_stderr=0.8) for i, s in enumerate([1, other])]
        return SweepResults(jobs).contests[0].ranking.winner

    assert [winner(other) for other in (2, 2.5, 5)] == [None, None, 0]


def test_the_references_noise_counts_once_for_a_bound():
    low, high = ({seed: size + seed / 1000 for seed in range(8)} for size in (1, 6))
    noise = np.random.default_rng(0).normal(0, 4, 16)
    assert rank([Scores(low, noise, bound=3), Scores(high, 0.1 * noise)]).winner == 0


def test_seeds_are_pooled_and_a_shared_fit_counts_once():
    results = SweepResults([job(1, [1, 2]), job(1, [2, 6], seed=1), job(2, [7, 8, 9])])
    assert results.shown[0].metrics["price_rmse"] == 3
    assert results.shown[0].metrics["price_rmse_stderr"] == pytest.approx(stats.sem([1, 2, 6]))
    assert shared_fits(results) == 2
    assert "'seed=range(0,24,3)'" in tie_break(results, [], ["seed=0,1"], searched=False)


def test_other_products_and_other_seeds_are_not_ranked():
    products = SweepResults([job(1, [1, 1.1], product="a"), job(2, [9, 9.1], product="b")])
    seeds = SweepResults([job(1, [1, 1.1]), job(1, [9, 9.1], seed=2)])
    assert not products.contests and "another product" in sweep_table.verdicts(products)[0]
    assert not seeds.contests and "only in their seed" in sweep_table.verdicts(seeds)[0]


def test_a_users_metric_is_shown_and_may_be_maximised_from_below_zero(tmp_path):
    jobs = [
        job(i, np.array([-3, -2, -1.1]) + i * np.array([5, 5.1, 5]), metric="error") for i in (0, 1)
    ]
    results = SweepResults(jobs, "error", highest=True, own_metrics=["error"])
    table = {column.heading: column.cells for column in sweep_table.columns(results)}
    assert table[""] == ["", "*"] and table["difference"] == ["-5.03 ± 0.03", ""]
    assert summary.rows(jobs)[1]["metrics.error"] == pytest.approx(3)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.text("ab1 \n\\`*_[]()<>|&~$#@:!-;/", min_size=1))
def test_text_stays_text_in_markdown(text):
    text = " ".join(f"x{text}".split())
    source = markup.markdown([Column(text, [text]), Column("n", ["1"], True)], [text])
    tokens = MarkdownIt("commonmark").enable(["table", "strikethrough"]).parse(source)
    parts = [token.children for token in tokens if token.type == "inline"]
    assert {child.type for part in parts for child in part} == {"text"}
    assert ["".join(c.content for c in part) for part in parts] == [text, "n", text, "1", text]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_and_runs_none_of_the_users_text(tmp_path):
    texts = ["[0.1,0.3]", "*", r"\input{absent}", "50% $a_b^c & #1 ~{", "λ é ß 中 <|> \"'--"]
    figures = ["< 1.20e-11", "-0.5 ± 0.1", "1,024", "", "> 3"]
    table = [Column("a_b%", texts), Column("my_rmse", figures, True)]
    head = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}"
    source = f"{head}\n{markup.latex(table, texts)}\\end{{document}}"
    (tmp_path / "paper.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "paper.tex"]
    ended = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert ended.returncode == 0, ended.stdout
