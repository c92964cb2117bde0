"""The tuned recipe off the default contracts, on other seeds, and at other sizes."""

from benchmarks import jobs
from benchmarks.measure import show

_STRIKE, _VOL, _RATE = "product.payoff.strike", "product.dynamics.vol", "product.dynamics.rate"
CONTRACTS = [
    f"product=digital {_STRIKE}=0.8 {_VOL}=0.4 product.maturity=2 {_RATE}=0.05",
    f"product=digital {_STRIKE}=1.3 {_VOL}=0.1 product.maturity=0.1",
    f"product=digital product.spot=100 {_STRIKE}=95 product.payoff.kind=put",
    f"product=digital product.spot=0.01 {_STRIKE}=0.012 product.maturity=1 {_RATE}=-0.01",
    f"product=barrier {_STRIKE}=0.9 product.payoff.barrier=0.7 {_VOL}=0.3 {_RATE}=0.03",
    "product=barrier product.payoff.direction=up product.payoff.barrier=1.4 product.maturity=1",
    f"product=heston {_STRIKE}=1.2 product.maturity=3 product.dynamics.eta=0.5 {_RATE}=0.03",
    f"product=portfolio {_VOL}=0.35 product.maturity=1 {_RATE}=0.04",
    f"product=basket {_STRIKE}=0.9 product.dynamics.assets=5 product.dynamics.correlation=0.3",
]


def main() -> None:
    """Print the gains over the paper's recipe, and how the errors move with steps and samples."""
    lines = []
    for contract in CONTRACTS:
        settings = f"{contract} seed=1000 replications=32"
        labels = "pw_lr" if "portfolio" in contract else "lrm"
        tuned, paper = jobs.run(settings), jobs.run(f"{settings} recipe=paper labels={labels}")
        gains = [paper.mean(kind) / tuned.mean(kind) for kind in ("price", "delta")]
        worst = min(paper.mean(kind) / tuned.errors[kind].max() for kind in ("price", "delta"))
        short = " ".join(map(_short, contract.split()))
        lines.append([short, *(f"{gain:.3g}×" for gain in (*gains, worst))])
    show("Gain over recipe=paper", ["contract", "price", "delta", "worst of 32"], lines)

    lines = []
    for labels in ("auto", "malliavin", "lrm"):
        settings = f"product=heston labels={labels} replications=8"
        runs = [jobs.run(f"{settings} product.steps={steps}") for steps in (10, 250)]
        lines.append([labels, *(run.text("delta") for run in runs)])
    show("Heston's delta RMSE", ["labels", "10 steps", "250 steps"], lines)

    lines = []
    for product in ("digital", "portfolio", "barrier", "heston"):
        settings = f"product={product} replications=3 reference.paths={2**22}"
        runs = [jobs.run(f"{settings} samples={1024 * factor}") for factor in (1, 10, 100)]
        lines.append([product, *(f"{r.mean('price'):.2g} / {r.mean('delta'):.2g}" for r in runs)])
    show("Price / delta RMSE by samples", ["product", "1,024", "10,240", "102,400"], lines)


def _short(setting: str) -> str:
    key, _, value = setting.partition("=")
    return value if key == "product" else f"{key.rpartition('.')[2]}={value}"
