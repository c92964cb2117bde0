"""A correlation matrix as users give it: one number, rows, or a DataFrame, perhaps rounded."""

import math
from typing import Any

import torch
from torch import Tensor

from dml_lightning import checks
from dml_lightning.errors import InputError

_ZERO = 1e-10  # an eigenvalue
_DECIMALS = range(2, 8)  # to which a matrix may have been rounded; the last is single precision


def correlation_matrix(correlation: Any, assets: int) -> tuple[Tensor, str | None]:
    """A checked (assets, assets) matrix, and a note if it had to be repaired."""
    if checks.is_frame(correlation):
        if set(correlation.index) == set(correlation.columns):
            correlation = correlation.loc[correlation.columns]
        correlation = correlation.to_numpy()
    if not checks.is_list(correlation):
        value = checks.number("correlation", correlation, least=-1, most=1)
        if 1 + (assets - 1) * value < -_ZERO:
            raise InputError(
                "correlation is not positive semidefinite. Move it towards 0: one number for "
                f"{assets} assets must be at least {-1 / (assets - 1):.4g}."
            )
        return torch.full((assets, assets), value, dtype=torch.float64).fill_diagonal_(1), None
    rows = [checks.numbers("Each row of correlation", row, assets) for row in correlation]
    if len(rows) != assets:
        raise InputError(f"correlation needs {assets} rows, one an asset, not {len(rows)}.")
    matrix = torch.tensor(rows, dtype=torch.float64)
    if not torch.allclose(matrix, matrix.T) or (matrix.diagonal() - 1).abs().max() > 1e-9:
        raise InputError("correlation must be symmetric, with ones on its diagonal.")
    return _semidefinite(matrix)


def _semidefinite(matrix: Tensor) -> tuple[Tensor, str | None]:
    """Raise negative eigenvalues to 0, if rounding the entries could have made them."""
    eigenvalues, axes = torch.linalg.eigh(matrix)
    if (least := eigenvalues[0].item()) >= -_ZERO:
        return matrix, None
    # Independent errors of up to half a unit move an eigenvalue by about 0.6 √n units at most.
    rounded = (d for d in _DECIMALS if (matrix - matrix.round(decimals=d)).abs().max() < 1e-7)
    unit = 10.0 ** -next(rounded, _DECIMALS[-1])
    if -least > unit * min(math.sqrt(len(matrix)), (len(matrix) - 1) / 2):
        raise InputError(
            f"correlation is not positive semidefinite: its least eigenvalue is {least:.2g}, which "
            "is more than rounding explains. Move its entries towards 0."
        )
    loadings = torch.nn.functional.normalize(axes * eigenvalues.clamp(min=0).sqrt())
    repaired = (loadings @ loadings.T).fill_diagonal_(1)
    return repaired, (
        f"The correlation matrix has an eigenvalue of {least:.2g}, as from rounding. It was made "
        f"semidefinite, which moved no entry by more than {(repaired - matrix).abs().max():.2g}."
    )
