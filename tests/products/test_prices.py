"""Markets and term sheets against QuantLib and published values."""

import math

import pytest
import torch

from benchmarks import jobs, quantlib
from benchmarks.outside_values import CASH, RATE, SURFACE, VOL, YIELD
from dml_lightning import (
    Autocall,
    Bachelier,
    Barrier,
    BlackScholes,
    Curve,
    Heston,
    InputError,
    LocalVol,
    Merton,
    Product,
    Sobol,
    Vanilla,
)
from dml_lightning.validation.exact import exact_price

BATCHES = 16


def exact(product):
    return exact_price(product)(product.centre[None]).item()


def simulated(product, paths=2**11):
    """The plain payoff's mean at today's spot, and four of its standard errors."""
    means = []
    for seed in range(BATCHES):
        draws = Sobol().draws(product, 1, seed, torch.device("cpu")).paths(range(1), paths)
        chain = product.chain(product.centre[None], draws)
        means.append(chain.value(chain.run()).mean())
    return torch.stack(means).mean().item(), 4 * torch.stack(means).std().item() / BATCHES**0.5


def assert_simulates(product, expected, bias=0.0, paths=2**11):
    """Within its error and the stated `bias`, which together would not pass a miss of 2%."""
    price, error = simulated(product, paths)
    assert abs(price - expected) < error + bias < 0.02 * abs(expected)


@pytest.mark.parametrize("maturity", [0.1, 0.5, 1.5])
def test_curves(maturity):
    product = Product(BlackScholes(VOL, RATE, YIELD), Vanilla(105), 100, maturity, steps=3)
    market = quantlib.market(100, VOL, RATE, YIELD)
    expected = quantlib.european(market, strike=105, maturity=maturity)
    assert exact(product) == pytest.approx(expected, 1e-10)
    assert_simulates(product, expected)


def test_two_vol_curves_lower_the_correlation():
    falling, rising = Curve([0.5, 1], [0.3, 0.05**0.5]), Curve([0.5, 1], [0.1, 0.05**0.5])
    dynamics = Bachelier([falling, rising], assets=2, correlation=0.8)  # 0.3 and 0.1, then swapped
    product = Product(dynamics, Vanilla(0, weights=[1, -1]), steps=4)
    expected = math.sqrt((0.1 - 2 * 0.8 * 0.03) / (2 * math.pi))
    assert exact(product) == pytest.approx(expected)
    assert_simulates(product, expected)


@pytest.mark.parametrize("side", ["call", "put"])
def test_cash_dividends(side):
    product = Product(BlackScholes(0.3, 0.05, cash_dividends=CASH), Vanilla(100, side), 100)
    market = quantlib.market(100, 0.3, 0.05)
    expected = quantlib.european(market, CASH, strike=100, maturity=1, side=side)
    assert exact_price(product) is None
    assert_simulates(product, expected, bias=1e-3)


def test_a_date_on_an_ex_date_sees_the_spot_after_the_dividend():
    paid = {"times": ["2026-06-01", "2027-03-04", "2028-01-03"], "values": [50, 3, 50]}
    dynamics = BlackScholes(0, assets=2, cash_dividends=[paid, None])
    product = Product(dynamics, Vanilla(0), 100, "2027-03-04", today="2026-12-21")
    assert simulated(product, 2)[0] == pytest.approx(98.5)


@pytest.mark.parametrize("kind", ["DownOut", "DownIn", "UpOut", "UpIn"])
@pytest.mark.parametrize(("side", "rebate"), [("call", 0), ("put", 0), ("call", 3)])
def test_continuous_barriers(kind, side, rebate):
    direction, level = ("down", 85) if "Down" in kind else ("up", 130)
    knock = "out" if "Out" in kind else "in"
    option = Barrier(100, level, direction, knock, side, rebate=rebate, monitoring="continuous")
    product = Product(BlackScholes(0.3, 0.08, 0.02), option, 100)
    market = quantlib.market(100, 0.3, 0.08, 0.02)
    expected = quantlib.barrier(market, kind, level, rebate, strike=100, maturity=1, side=side)
    if product.exact_steps:
        assert product.steps == 1 and exact(product) == pytest.approx(expected, 1e-7)
    else:  # a rebate that is paid when hit
        assert exact(product) == pytest.approx(expected, abs=1e-3)
        assert exact(product.refined(8)) == pytest.approx(expected, abs=2e-5)
    assert_simulates(product, exact(product), bias=1e-6, paths=2**12)


def test_a_continuous_barrier_on_curves():
    option = Barrier(100, 85, monitoring="continuous")
    product = Product(BlackScholes(VOL, RATE, YIELD), option, 100)
    market = quantlib.market(100, VOL, RATE, YIELD)
    expected = quantlib.barrier(market, "DownOut", 85, 0, True, strike=100, maturity=1)
    assert exact(product) == pytest.approx(expected, abs=5e-3)
    assert exact(product.refined(3)) == pytest.approx(exact(product), 1e-7)


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize(("vol", "steps"), [(0.15, 1), (0.3, 1), (0.3, 5)])
def test_double_barriers(knock, vol, steps):
    option = Barrier(95, 130, "up", knock, second_barrier=80, monitoring="continuous")
    product = Product(BlackScholes(vol, 0.05), option, 100, steps=steps)
    market, kind = quantlib.market(100, vol, 0.05), f"Knock{knock.title()}"
    expected = quantlib.double_barrier(market, kind, 80, 130, strike=95, maturity=1)
    assert exact(product) == pytest.approx(expected, 1e-7)
    assert_simulates(product, expected, paths=2**13)


def test_a_users_payoff_can_watch_at_all_times():
    def no_touch(path, bridge):
        return bridge.survival(0.8, 1.2)[:, :, 0].prod(1)

    built_in = Barrier(0, 0.8, digital=True, second_barrier=1.2, monitoring="continuous")
    expected = exact(Product(BlackScholes(), built_in))
    assert_simulates(Product(BlackScholes(), no_touch), expected)


@pytest.mark.parametrize(
    "terms",
    [
        {"watch_expiry": True},
        {"second_barrier": 1.4, "rebate": 0.1},
        {"second_barrier": 1.4, "rebate": 0.1, "watch_expiry": True, "digital": True},
        {"rebate": 0.1, "rebate_at_expiry": True},
        {"rebate": 0.1, "knock": "in"},
    ],
)
def test_quadrature_agrees_with_paths_on_uneven_dates(terms):
    option = Barrier(0.8, 0.9, dates=[0.04, 0.3, 1.1, 2], **terms)
    product = Product(BlackScholes(VOL, RATE), option)
    assert_simulates(product, exact(product), paths=2**13)


@pytest.mark.parametrize(("watched", "expected"), [(False, 0.0356), (True, 0.0210)])
def test_watching_the_expiry(watched, expected):
    option = Barrier(1, 1.2, "up", dates=4, watch_expiry=watched)
    assert exact(Product(BlackScholes(), option)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("level", "expected"), [(85, 6.3222), (95, 4.9068), (99, 2.3364)])
def test_a_barrier_on_fifty_dates(level, expected):
    product = Product(BlackScholes(0.3, 0.1), Barrier(100, level, dates=50), 100, 0.2)
    assert exact(product) == pytest.approx(expected, abs=1e-4)


def test_mertons_series():
    product = Product(Merton(0.15, 0.05, 0.1, -0.9, 0.45), Vanilla(100), 100, 0.25, steps=3)
    assert exact(product) == pytest.approx(4.391246, abs=1e-6)
    assert_simulates(product, 4.391246)
    busy = Product(Merton(VOL, intensity=30, jump_mean=0.01, jump_deviation=0.04), Vanilla(1))
    assert_simulates(busy, exact(busy))


# Lewis's values, as in QuantLib's tests.
@pytest.mark.parametrize(
    ("strike", "expected"), [(80, 26.774759), (100, 16.070155), (120, 9.024913)]
)
def test_heston_with_no_steps_given(strike, expected):
    product = Product(Heston(0.04, 4, 0.25, 1, -0.5, 0.01, 0.02), Vanilla(strike), 100)
    price, error = simulated(product, 2**13)
    assert abs(price - expected) < error + 0.005 < 0.1


@pytest.mark.parametrize(
    ("terms", "maturity"),
    [
        ((0.04, 1.5, 0.04, 0.6, -0.7), 1),
        ((0.04, 1.5, 0.04, 0.8, -0.7), 2),
        ((0.09, 0, 0, 0.3, 0), 1),
    ],
)
def test_heston_without_fellers_condition(terms, maturity):
    product = Product(Heston(*terms, RATE, YIELD), Vanilla(1), maturity=maturity)
    positive = [term or 1e-6 for term in terms]
    assert_simulates(
        product, quantlib.heston(1, positive, RATE, YIELD, strike=1, maturity=maturity)
    )


def test_heston_with_no_vol_of_vol_is_black_scholes():
    vol = math.sqrt(0.04 + 0.05 * -math.expm1(-1))
    product = Product(Heston(0.09, eta=0), Vanilla(1.1))
    assert_simulates(product, exact(Product(BlackScholes(vol), Vanilla(1.1))))


def test_a_continuous_barrier_under_heston():
    terms = 0.04, 1.5, 0.05, 0.4, -0.7
    product = Product(Heston(*terms, 0.03), Barrier(1, 0.9, monitoring="continuous"))
    expected = quantlib.heston(1, terms, 0.03, knock=("DownOut", 0.9), strike=1, maturity=1)
    assert_simulates(product, expected, bias=3e-4, paths=2**12)


def test_local_vol(tmp_path):
    cells = [
        f"{vol},{spot},{time}"
        for time, row in zip(SURFACE["times"], SURFACE["vols"], strict=True)
        for spot, vol in zip(SURFACE["spots"], row, strict=True)
    ]
    (file := tmp_path / "vols.csv").write_text("\n".join(["Vol,Spot,Time", *reversed(cells)]))
    assert LocalVol(file).vols == SURFACE["vols"]
    product = Product(LocalVol(file, 0.03), Vanilla(110), 100, 1.5, max_step=0.01)
    expected = quantlib.local_vol(100, SURFACE, 0.03, strike=110, maturity=1.5)
    assert_simulates(product, expected, bias=0.02)
    for rows, message in ((cells[1:], "no vol for time 0.25 and spot 60"), (cells * 2, "twice")):
        file.write_text("\n".join(["vol,spot,time", *rows]))
        with pytest.raises(InputError, match=message):
            LocalVol(file)


def test_the_seasoned_phoenix():
    """Against an independent Monte Carlo price, whose standard error is at most 0.0001."""
    price, error = simulated(jobs.simulation("product=phoenix").product, 2**14)
    assert abs(price - 0.988491) < error + 2e-4 < 1e-3


def cash(note, *worst, **settings):
    product = Product(BlackScholes(), note, **settings)
    return product.payoff(torch.tensor(worst).double()[None, :, None])[0].tolist()


@pytest.mark.parametrize(
    ("terms", "worst", "expected"),
    [
        ({"trigger": [1, 0.9, 0.8]}, [0.95, 0.95, 2], [0, 1.04, 0]),
        ({"non_call": 1}, [2, 2, 2], [0, 1.04, 0]),
        ({"missed_coupons": 2}, [2, 2, 2], [1.06, 0, 0]),
        ({"coupon_barrier": 0.8}, [0.9, 0.75, 0.9], [0.02, 0, 1.02]),
        ({"coupon_barrier": 0.8, "non_call": 1}, [2, 2, 2], [0.02, 1.02, 0]),
        ({"coupon_barrier": [0.95, 0.7, 0.7]}, [0.9, 0.75, 0.5], [0, 0.02, 0.5]),
        ({"coupon_barrier": 0.8, "memory": True}, [0.9, 0.75, 0.9], [0.02, 0, 1.04]),
        (
            {"coupon_barrier": 0.8, "memory": True, "missed_coupons": 2},
            [0.5, 0.9, 0.9],
            [0, 0.08, 1.02],
        ),
        ({"knock_in_daily": True, "knocked_in": True}, [0.9, 0.9, 0.9], [0, 0, 0.9]),
    ],
)
def test_a_note_pays_by_its_terms(terms, worst, expected):
    assert cash(Autocall(dates=3, **terms), *worst) == pytest.approx(expected)


def test_a_daily_knock_in_redeems_only_on_the_notes_dates():
    note = Autocall(dates=[2 / 252, 4 / 252], knock_in_daily=True)
    assert cash(note, 2, 0.9, 0.6, 0.9) == pytest.approx([0, 0, 0, 0.9])
    assert cash(note, 2, 0.9, 0.8, 0.9) == pytest.approx([0, 0, 0, 1])
    assert cash(note, 0.6, 1.1, 0.8, 0.9) == pytest.approx([0, 1.02, 0, 0])


def test_past_dates_keep_their_place_in_the_terms():
    dates = ["2026-06-01", "2026-12-01", "2027-06-01", "2027-12-01"]
    note = Autocall(trigger=[1.2, 1.1, 1, 0.9], dates=dates, non_call=2)
    assert cash(note, 1.05, 2, today="2026-12-21") == pytest.approx([1.06, 0])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: BlackScholes(Curve([1, 2], [0.3, 0.2])), "negative forward variance.*0.2121"),
        (lambda: BlackScholes(rate={"times": [1, 2], "values": [0.1]}), "rate.*2 times and 1 val"),
        (lambda: BlackScholes(rate={"times": [2, 1], "values": [0, 0]}), "rate.*must be sorted"),
        (lambda: BlackScholes(rate={"times": [-1, 1], "values": [0, 0]}), "must lie after today"),
        (lambda: BlackScholes(rate={"time": [1], "values": [0]}), "must be written"),
        (lambda: BlackScholes(vol=[0.2, 0.3]), "A curve is written"),
        (lambda: BlackScholes(assets=2, cash_dividends=CASH), "each of the 2 assets"),
        (lambda: Product(BlackScholes(VOL), Vanilla(1), vary={"vol": [0.1, 1]}), "is a curve"),
        (
            lambda: Product(Heston(cash_dividends=CASH), Vanilla(1), vary={"maturity": [1, 2]}),
            "ex-",
        ),
        (
            lambda: Product(
                BlackScholes(Curve(["2027-12-21", "2028-12-21"], [0.3, 0.2])),
                Vanilla(1),
                today="2026-12-21",
            ),
            "negative forward variance",
        ),
        (lambda: LocalVol(SURFACE | {"times": [1]}), "needs 1 rows"),
        (lambda: LocalVol(SURFACE | {"spots": [1, 2]}), "must hold 2 numbers"),
        (lambda: Barrier(1, 0.8, second_barrier=0.7), "must lie above"),
        (lambda: Product(Merton(), Barrier(1, 0.8, dates=4, monitoring="continuous")), "no dates"),
        (lambda: Product(Merton(assets=2), Barrier(1, 0.8, monitoring="continuous")), "one asset"),
        (lambda: Product(Merton(), Autocall(trigger=[1, 0.9], dates=3)), "each of the 3 dates"),
        (lambda: Autocall(memory=True), "needs a coupon_barrier"),
        (lambda: Autocall(coupon_barrier=0.7, missed_coupons=1), "memory=true"),
    ],
)
def test_bad_terms_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()
