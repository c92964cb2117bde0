"""The tuned recipe: every constant of a default fit that trades accuracy for time.

`recipe_for` makes the one choice between one input and several. Limits and numerical guards stay
beside what they govern, and `work.py` counts the costs.
"""

import math
from dataclasses import dataclass, field


@dataclass(frozen=True)
class LabelRecipe:
    """How many labels a single fit gets."""

    samples: int = 16_384
    paths_of_one_step: int = 10  #: for each sample, where a path is one step
    paths_of_one_asset: int = 100  #: where it is more
    paths_of_several_assets: int = 32
    most_paths_of_one_step: int = 128  #: several assets need them, and one step is cheap
    draws_of_one_step: int = 1280  #: the most normals for each sample, which limit those paths
    validation_samples: int = 4096  #: fresh labels that score the fit
    validation_draws: int = 2**23  #: normals that those may take in all
    validation_paths: tuple[int, int] = (2**15, 2**19)  #: the fewest and the most, in all

    def paths(self, steps: int, assets: int) -> int:
        """The paths for each sample."""
        if steps == 1:
            affordable = min(self.most_paths_of_one_step, self.draws_of_one_step // assets)
            several = max(2 ** int(math.log2(max(affordable, 1))), self.paths_of_one_step)
            return self.paths_of_one_step if assets == 1 else several
        return self.paths_of_one_asset if assets == 1 else self.paths_of_several_assets


@dataclass(frozen=True)
class JointSpotsRecipe:
    """How the default spots of several assets fill their box. See `JointScale`."""

    margin: float = 0.025  #: of the box's width. Draws reach past it, so its corners are interior
    level: float = 0.8  #: the deviation of the assets' common offset
    level_by_dispersion: float = 0.7  #: and what it gains with the dispersion
    least_dispersion: float = 0.4  #: times σ√T over the spot, where a worst-of changes its asset
    most_dispersion: float = 12.0
    moves: tuple[float, float] = (0.01, 0.3)  #: the least and the most σ√T that count


@dataclass(frozen=True)
class NetworkRecipe:
    """The network's shape, by the number of its input axes and of the samples."""

    depth: int = 4
    narrow_widths: tuple[int, int] = (8, 16)  #: between these, two units and two for each axis
    widens_after: int = 16_384  #: samples; each doubling past them adds a unit
    narrow_axes: int = 3  #: up to here, a narrow network and Gauss-Newton's whole matrix do best
    wide_width: int = 24  #: with more axes, before half a unit is added for each
    widening_axes: int = 64  #: the most axes that add to it
    wide_doublings: int = 5  #: of the samples, which double a wide network's width
    labels_a_weight: int = 20  #: the fewest, which keeps a network on few samples small
    widest: int = 128
    spline_start: bool = False  #: exact or steep labels get evenly spaced first units
    units_a_region: int = 2  #: such a start adds these for each high-gamma region but the first

    def width(self, axes: int, samples: int) -> int:
        """The units of each hidden layer."""
        doublings = max(0.0, math.log2(samples / self.widens_after))
        least, most = self.narrow_widths
        narrow = min(max(least, 2 + 2 * axes), most) + round(doublings)
        if axes <= self.narrow_axes:
            return narrow
        wanted = self.wide_width + min(axes, self.widening_axes) / 2
        wanted *= 2 ** (doublings / self.wide_doublings)
        room = math.sqrt(samples * (1 + axes) / self.labels_a_weight / self.depth)
        return max(narrow, 8 * round(min(wanted, room, self.widest) / 8))


@dataclass(frozen=True)
class GaussNewtonRecipe:
    """When Gauss-Newton stops, and how large its matrix may be.

    Along one axis, stratified labels' errors cancel, and small gains are still signal. With
    several they do not, and steps that gain under a fortieth for each weight fit the noise.
    """

    tolerance: float = 0.0  #: the least gain in χ² that is worth a step
    weights_a_gain: float = 40  #: so many weights add 1 to the tolerance
    weight_decay: float = 1.0
    noisy: float = 0.2  #: noise, as a share of the labels' mean square; less lowers the tolerance
    least_tolerance_share: float = 1 / 6  #: down to this share of it
    good_enough: float = 5e-5  #: exact labels stop at this price RMSE over the price's deviation
    close: float = 1e-3  #: or at this one, unless a step gains
    worth_a_step: float = 0.02  #: this share of the χ²
    most_weights: int = 800  #: past it, a step on the whole matrix costs more than it gains
    curvature_rows: int = 16_384  #: of the Jacobian, in a step's matrix
    curvature_samples: tuple[int, int] = (256, 4096)  #: the fewest and the most that give those


@dataclass(frozen=True)
class SoapRecipe:
    """SOAP's batches, schedule and weight decay."""

    batches: int = 32  #: in an epoch
    batch_sizes: tuple[int, int] = (64, 512)  #: the least and the most
    warm_up: float = 0.02  #: share of the steps over which the learning rate rises
    decays: tuple[float, float] = (0.02, 0.3)  #: the least and the most; more fits nothing
    decay_by_noise: float = 10  #: times the price's noise, and the unlabelled weights a sample
    refresh: int = 25  #: steps between two searches for the gradients' principal components


@dataclass(frozen=True)
class RoundsRecipe:
    """How a run with `target_error` or `max_seconds` spends its time."""

    first_seconds: float = 1.5
    growth: float = 3.0  #: of each round's seconds over the last one's
    gained: float = 0.8  #: with no time limit, two rounds must bring the error down to this share
    first_samples: int = 4096
    most_new_samples: float = math.inf  #: in a round; past them, it draws more paths
    least_paths: int = 4
    check_share: float = 0.03  #: of a round, for the search for the worst error
    targeted_check_share: float = 0.1  #: the same, with a target
    confirming_share: float = 0.5  #: for a second search, before a target counts as met
    check_points: int = 16_384  #: from which a search starts
    checks_ends: bool = False  #: it also starts from both ends of the range
    samples_at_maxima: bool = True  #: some new samples go to the error's local maxima
    noisy_label_share: float = 0.6  #: of what the search leaves, for labels that limit the fit
    label_share: float = 0.25  #: the same, for labels of low variance
    epochs: int = 120  #: that a round's samples are sized for
    exact_epochs: int = 60  #: the same, for labels with no noise
    width: tuple[float, float] = (24, 0.16)  #: for a fit of one second, and more for each axis
    width_power: float = 0.2  #: of the fit's seconds, by which the width grows
    width_step: int = 16
    widths: tuple[int, int] = (32, 128)  #: the least and the most
    tolerance: float | None = None  #: Gauss-Newton's, with a smaller matrix; None keeps its own
    unfinished_gain: float = math.inf  #: in χ²; past it, the fit limits a round, and not the noise
    low_variance: float = 1e-2  #: prices whose noise is under this share start as exact ones do

    def network_width(self, seconds: float, axes: int) -> int:
        """The width that a fit of so many counted `seconds` can use."""
        wanted = (self.width[0] + self.width[1] * axes) * max(seconds, 1) ** self.width_power
        least, most = self.widths
        return min(most, max(least, self.width_step * round(wanted / self.width_step)))


@dataclass(frozen=True)
class Recipe:
    """The tuning of a default fit. The defaults are those for several inputs."""

    labels: LabelRecipe = field(default_factory=LabelRecipe)
    network: NetworkRecipe = field(default_factory=NetworkRecipe)
    gauss_newton: GaussNewtonRecipe = field(default_factory=GaussNewtonRecipe)
    soap: SoapRecipe = field(default_factory=SoapRecipe)
    rounds: RoundsRecipe = field(default_factory=RoundsRecipe)
    joint_spots: JointSpotsRecipe = field(default_factory=JointSpotsRecipe)


#: A setting that is needed before the inputs are known is read from here.
RECIPE = Recipe()
_ONE_INPUT = Recipe(
    LabelRecipe(samples=1024, validation_samples=1024),
    NetworkRecipe(depth=2, narrow_widths=(10, 10), widens_after=1024, spline_start=True),
    GaussNewtonRecipe(
        tolerance=0.1, weights_a_gain=math.inf, weight_decay=0.05, least_tolerance_share=1
    ),
    rounds=RoundsRecipe(
        first_samples=1024,
        most_new_samples=3072,  # more paths do as well, and leave the steps quick
        check_points=2048,
        checks_ends=True,
        samples_at_maxima=False,
        width=(14, 0),
        width_step=1,
        widths=(14, 26),  # the most that Gauss-Newton's whole matrix takes, at depth 2
        tolerance=0.01,
        unfinished_gain=1,
    ),
)


def recipe_for(inputs: int) -> Recipe:
    """The recipe for a product of so many `inputs`, or for a network of so many input axes.

    >>> [recipe_for(inputs).labels.samples for inputs in (1, 5)]
    [1024, 16384]
    """
    return _ONE_INPUT if inputs == 1 else RECIPE
