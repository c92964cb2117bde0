"""Whether one setting is really better than the rest, given the scatter of their fits."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, variance

#: The most often that a sweep of equal settings names a winner. It is half the usual 5%, since a
#: sweep that ends in a tie tends to be run again with more fits.
LEVEL = 0.025


@dataclass(frozen=True)
class Scores:
    """One setting's values of a metric."""

    by_seed: Mapping[Hashable, float]  #: from independent fits; equal keys saw the same draws
    reference_shifts: Sequence[float] = ()  #: of their mean, by each batch of the reference
    bound: float | None = None  #: of their mean, if the reference's noise hides it

    @property
    def mean(self) -> float:
        """Over the fits."""
        return fmean(self.by_seed.values())


@dataclass(frozen=True)
class Gap:
    """A setting's metric less the leader's, or the logarithm of their ratio, with a t-test."""

    size: float
    stderr: float
    p: float  #: two-sided
    paired: bool
    at_least: bool  #: the leader's figure is an upper bound


@dataclass(frozen=True)
class Ranking:
    """The settings of one contest, by their places in it."""

    leader: int  #: has the best mean
    gaps: dict[int, Gap | None]  #: of every other; None where nothing can be tested
    tied: list[int]  #: those that are not shown to be worse than the leader
    ratios: bool  #: the gaps are logarithms of ratios

    @property
    def winner(self) -> int | None:
        """The leader, if it beats every other setting."""
        return None if self.tied else self.leader


def rank(
    settings: Sequence[Scores], highest: bool = False, ratios: bool = True, level: float = LEVEL
) -> Ranking:
    """Test the setting with the best mean against each of the others.

    The tests are two-sided, which pays for choosing the leader after the fact. More settings only
    give it more tests to pass, so there is no correction for their number.

    >>> close = [Scores({0: 1.0, 1: 2.0, 2: 3.0}), Scores({0: 1.1, 1: 2.2, 2: 3.4})]
    >>> rank(close).winner, rank([close[0], Scores({3: 1.1, 4: 2.2, 5: 3.4})]).winner
    (0, None)
    """
    sign = -1 if highest else 1
    ratios = ratios and all(value > 0 for each in settings for value in each.by_seed.values())
    leader = min(range(len(settings)), key=lambda index: sign * settings[index].mean)
    gaps = {
        index: _gap(each, settings[leader], ratios)
        for index, each in enumerate(settings)
        if index != leader
    }
    tied = [i for i, gap in gaps.items() if gap is None or sign * gap.size <= 0 or gap.p >= level]
    return Ranking(leader, gaps, tied, ratios)


def _gap(other: Scores, leader: Scores, ratios: bool) -> Gap | None:
    """A paired t-test on the seeds that both have, or Welch's if those are under two."""
    if other.bound is not None:  # it may be as small as any other
        return None
    theirs, leading = _values(other, ratios), _values(leader, ratios)
    shared = [seed for seed in theirs if seed in leading]
    if paired := len(shared) > 1:
        samples = [[theirs[seed] - leading[seed] for seed in shared]]
    else:
        samples = [list(theirs.values()), [-value for value in leading.values()]]
    if min(map(len, samples)) < 2:
        return None
    size = sum(map(fmean, samples))
    if len(other.reference_shifts) == len(leader.reference_shifts) > 1:
        units = (other.mean, leader.mean) if ratios else (1.0, 1.0)
        pairs = zip(other.reference_shifts, leader.reference_shifts, strict=True)
        moves = leader.bound is None  # a bound already holds the reference's noise
        samples.append([first / units[0] - moves * second / units[1] for first, second in pairs])
    variances = [(variance(sample) / len(sample), len(sample) - 1) for sample in samples]
    stderr = math.sqrt(sum(each for each, _ in variances))
    return Gap(size, stderr, _p_value(size, variances), paired, leader.bound is not None)


def _values(scores: Scores, ratios: bool) -> dict[Hashable, float]:
    """The values as they are tested: raised to their bound, if they have one."""
    margin = 0.0 if scores.bound is None else scores.bound - scores.mean
    scale = math.log if ratios else float
    return {seed: scale(value + margin) for seed, value in scores.by_seed.items()}


def _p_value(size: float, variances: list[tuple[float, int]]) -> float:
    """For a sum of independent terms, each with its variance and its degrees of freedom."""
    from scipy.special import stdtr

    if not (total := sum(each for each, _ in variances)):
        return float(size == 0)
    freedom = 1 / sum((each / total) ** 2 / degrees for each, degrees in variances)  # Satterthwaite
    return float(2 * stdtr(freedom, -abs(size) / math.sqrt(total)))
