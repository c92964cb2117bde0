"""The error at today's spots of the contracts in `benchmarks.domain`, over several seeds.

One seed says little, as an error at one point is near 0 by chance. It runs on release 0.2.0 too.
"""

import argparse
import warnings

import numpy as np

from benchmarks.domain import NAMED, errors
from dml_lightning import train

FIRST_SEED = 3001
EVERY_CONTRACT = tuple(range(len(NAMED)))


def main(contracts=EVERY_CONTRACT, seeds: int = 4) -> None:
    for contract in (NAMED[index] for index in contracts):
        found, today = [], contract.product.centre.numpy()[None]
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            with warnings.catch_warnings(action="ignore"):
                pricer = train(contract.product, seed=seed, reference_paths=0)
            found.append(1e4 * errors(contract, pricer, today, 2**19)[0] / contract.notional)
        each = ", ".join(f"{error:.1f}" for error in found)
        print(
            f"{contract.kind}: RMS {np.sqrt(np.mean(np.square(found))):.1f} bp ({each})", flush=True
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contracts", nargs="+", type=int, default=EVERY_CONTRACT)
    parser.add_argument("--seeds", type=int, default=4)
    main(**vars(parser.parse_args()))
