"""What measuring a pricer gives."""

import copy
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dml_lightning.validation.duality import Boundary
from dml_lightning.validation.lines import Line
from dml_lightning.validation.reference import Truth
from dml_lightning.validation.table import table

if TYPE_CHECKING:
    from pandas import DataFrame


@dataclass
class Report:
    """A pricer's errors. `str(report)` is a short table of them."""

    contract: str  #: as it was understood, with the scheme, the estimator and the device
    metrics: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    lines: list[Line] = field(default_factory=list, repr=False)
    unit: dict[str, Any] = field(default_factory=dict)  #: of the basis points: a size and a name
    truth: Truth | None = field(default=None, repr=False)  #: at the test points
    searched: Truth | None = field(default=None, repr=False)  #: at those and all further points
    #: Each replication's value of the metrics that are a mean over them.
    replications: dict[str, list[float]] = field(default_factory=dict, repr=False)
    on_reference: str = ""  #: that of the notes or warnings which describes a simulated reference
    #: With `at`: each row's inputs, price, reference, reference_stderr, error and outside.
    rows: "DataFrame | None" = field(default=None, repr=False, compare=False)
    steps: int | None = None  #: the product's time steps
    noisy: bool = False  #: the truth is held-out labels
    #: With early exercise: the "bound" that the price is, and the policy's "gap" and "stderr".
    exercise: dict[str, Any] = field(default_factory=dict)
    boundary: Boundary | None = field(default=None, repr=False)  #: of a policy on one asset

    def to_dict(self) -> dict[str, Any]:
        """All but the true values, in types that JSON holds."""
        names = ("contract", "metrics", "notes", "warnings", "lines", "unit", "exercise", "steps")
        return copy.deepcopy({name: getattr(self, name) for name in names})

    def __str__(self) -> str:
        return table(self.to_dict())
