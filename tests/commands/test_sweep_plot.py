import math

from dml_lightning.app.reports.sweep_plot import error_figure, plot_errors


def bar_ends(axes):
    return [sorted(bar[:, 1]) for bar in axes.containers[0].lines[2][0].get_segments()]


def test_a_number_goes_along_the_bottom_and_each_text_value_is_a_line():
    rows = [
        {"labels": labels, "lambda": weight, "price_rmse": weight, "delta_rmse": 2 * weight}
        for labels in ("none", "pathwise", "lrm")
        for weight in (10, 0.1)
    ]
    figure = error_figure(rows, ["labels", "lambda"])
    assert [axes.get_title() for axes in figure.axes] == ["price RMSE", "delta RMSE"]
    delta = figure.axes[1]
    assert (delta.get_xlabel(), delta.get_xscale()) == ("lambda", "log")
    assert delta.containers[0].lines[0].get_xydata().tolist() == [[0.1, 0.2], [10, 20]]
    legend = [text.get_text() for text in figure.legends[0].get_texts()]
    assert legend == ["labels=none", "labels=pathwise", "labels=lrm"]


def test_a_key_that_every_job_sets_goes_along_the_bottom():
    rows = [{"width": w, "samples": n, "price_rmse": 1.0} for w in (None, 1, 2) for n in (8, 16)]
    assert error_figure(rows, ["width", "samples"]).axes[0].get_xlabel() == "samples"


def test_bars_are_one_standard_error_over_replications():
    rows = [{"lambda": n, "price_rmse": 1.0, "price_rmse_stderr": n / 4} for n in (1, 2)]
    assert bar_ends(error_figure(rows, ["lambda"]).axes[0]) == [[0.75, 1.25], [0.5, 1.5]]


def test_single_fits_are_not_joined_and_their_axis_starts_at_zero():
    rows = [{"lambda": n, "price_rmse": 1 + n / 100} for n in (1, 2, 3)]
    figure = error_figure(rows, ["lambda"])
    assert figure.axes[0].get_ylim()[0] == 0
    assert figure.axes[0].containers[0].lines[0].get_linestyle() == "None"
    assert "may be noise" in figure.get_suptitle()


def test_a_bound_is_drawn_in_place_of_the_figure_that_it_hides():
    rows = [{"lambda": n, "price_rmse": 1.0, "price_rmse_stderr": 0.1} for n in (1, 2)]
    rows[1]["price_rmse_bound"] = 3.0
    figure = error_figure(rows, ["lambda"])
    marks = {line.get_marker(): line.get_ydata(orig=False) for line in figure.axes[0].lines}
    assert list(marks["v"]) == [3.0] and marks["o"][0] == 1 and math.isnan(marks["o"][1])
    assert "upper bound" in figure.get_suptitle()


def test_zero_stays_on_a_logarithmic_axis():
    rows = [{"lambda": weight, "price_rmse": 1.0} for weight in (0, 0.1, 100)]
    low, high = error_figure(rows, ["lambda"]).axes[0].get_xlim()
    assert low <= 0 and high >= 100


def test_text_is_never_read_as_mathematics(tmp_path):
    names = (r"$\nonsense{$", "$a_$")
    rows = [{"path": a, "$b^$": b, "price_rmse": 1.0} for a in names for b in names]
    plot_errors(rows, ["path", "$b^$"], [tmp_path / "summary.png", tmp_path / "summary.pdf"])
    assert b"/FontFile2" in (tmp_path / "summary.pdf").read_bytes()
    assert (tmp_path / "summary.png").read_bytes().startswith(b"\x89PNG")
