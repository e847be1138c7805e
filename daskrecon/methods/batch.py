"""What a method is given. Series go by index: the uppers, then the bottoms, each by name."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from daskrecon.core.errors import InputError
from daskrecon.core.limits import MAX_EXACT_COUNT, MAX_PARTICLE_CELLS
from daskrecon.distributions.continuous import LOG_ROOT_TWO_PI
from daskrecon.distributions.forecasts import GAUSSIAN, MISSING, Forecasts, moments
from daskrecon.distributions.transforms import floor_at_zero
from daskrecon.hierarchy.nesting import Nesting
from daskrecon.history import History
from daskrecon.methods.method import Method
from daskrecon.scores.sink import usual_draws

if TYPE_CHECKING:
    from daskrecon.engine.settings import Settings


@dataclass
class Batch:
    """Independent reconciliations, one a row."""

    nesting: Nesting
    forecasts: Forecasts
    smooth_uppers: Callable[[], Forecasts]
    samples: int
    history: History  # what was known at each row's origin
    joint_draws: Callable[[int], np.ndarray] | None  # a row's bottom × draw, if they are joint
    nonnegative: bool = False  # the setting; `forecasts` are as given, and may reach below 0
    points: np.ndarray | bool = False  # row × series: whether it was given as a point forecast
    # Beside `joint_draws`: upper × draw, and NaN for an upper that is not given as such draws.
    joint_uppers: Callable[[int], np.ndarray] | None = None
    point_without_errors: np.ndarray | bool = False  # row × series; such a point has no spread
    partly_observed: np.ndarray | bool = False  # row × series: sums that include known actuals

    @cached_property
    def rows(self) -> np.ndarray:
        """Those in which every bottom has a forecast."""
        bottoms = self.forecasts.kind[:, self.nesting.n_uppers :]
        return np.flatnonzero((bottoms != MISSING).all(axis=1))

    @cached_property
    def smoothed_uppers(self) -> Forecasts:
        """The forecasts, with each upper in the form that a sum is weighted by."""
        return self.smooth_uppers()

    @cached_property
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return moments(self.forecasts)

    @cached_property
    def floored_at_zero(self) -> "Batch":
        """With `nonnegative`, the batch of max(0, X). Uppers weight sums as they did."""
        if not self.nonnegative:
            return self
        draws = self.joint_draws
        return replace(
            self,
            forecasts=floor_at_zero(self.forecasts),
            smooth_uppers=lambda: floor_at_zero(self.smoothed_uppers, self.nesting.n_uppers),
            joint_draws=draws and (lambda row: np.maximum(draws(row), 0.0)),
        )

    @cached_property
    def has_zero_sigma(self) -> np.ndarray:
        """Row × series: Gaussians given with sigma 0. A point forecast is no pin."""
        certain = (self.forecasts.kind == GAUSSIAN) & (self.forecasts.b == 0)
        return certain & np.logical_not(self.points)


@dataclass(frozen=True)
class MethodContext:
    """What is known of a job before any work starts. Each array has a column for each series."""

    nesting: Nesting
    settings: "Settings"
    families: np.ndarray  # names, with a row for each mix of them that occurs
    counts: np.ndarray  # whether each of those is a count
    mean: np.ndarray  # the largest anywhere
    reach: np.ndarray  # the largest mean + 10 standard deviations, of a forecast or of a sum
    span: np.ndarray  # the most counts that a forecast is spread over
    usual_span: float  # the mean of that over the reconciliations, summed over the series
    source: str  # the forecasts' file or store, for messages
    has_residuals: bool  # or past errors
    has_given_covariance: bool
    has_actuals: bool
    all_series: Sequence[str] = ()  # with those that are inactive in this structure
    point_without_errors: np.ndarray | bool = False  # a point that the residuals leave out
    pinned: np.ndarray | bool = False  # whether it is ever certain over uncertain bottoms
    n_residuals: int = 0  # the most times of residuals or past errors that a row can have
    n_with_residuals: int = 0  # about how many series have them

    def name(self, series: int) -> str:
        return self.nesting.hierarchy.series[series]

    @property
    def energy_draws(self) -> int:
        """About how many draws the energy score takes."""
        if all(beta == 2 for beta in self.settings.energy_betas):
            return 0
        return usual_draws(self.settings.energy_samples, self.nesting.n_series)

    @property
    def continuous(self) -> np.ndarray:
        return ~self.counts & (self.families != "")

    @property
    def raised_by_floor(self) -> float:
        """About how far max(0, X) raises the Gaussian bottoms, as a share of all bottoms' means."""
        bottoms = slice(self.nesting.n_uppers, None)
        mean, sigma = np.maximum(self.mean[bottoms], 0.0), (self.reach - self.mean)[bottoms] / 10
        normal = (self.families[:, bottoms] == "gaussian").any(axis=0) & (sigma > 0)
        z = mean[normal] / sigma[normal]
        raised = sigma[normal] @ (np.exp(-z * z / 2 - LOG_ROOT_TWO_PI) - z * ndtr(-z))
        return float(raised / mean.sum()) if mean.any() else 0.0

    def first_continuous_bottom(self) -> str | None:
        continuous = self.continuous[:, self.nesting.n_uppers :]
        if continuous.any():
            mix, bottom = np.argwhere(continuous)[0]
            series = self.nesting.n_uppers + bottom
            return f"the bottom {self.name(series)!r} is continuous ({self.families[mix, series]})"
        return None

    def first_weighted_upper(self, negative: bool = False) -> str | None:
        """An upper with a weight other than 1 or, if asked, with one below 0."""
        matrix = self.nesting.matrix
        weighted = np.flatnonzero(matrix.data < 0 if negative else matrix.data != 1)
        if not weighted.size:
            return None
        return self.name(int(matrix.indptr.searchsorted(weighted[0], side="right")) - 1)

    def first_bare_point(self, family: str = "point") -> str | None:
        """A series with point forecasts and no residuals to give them a spread, if any."""
        lacks_errors = self.point_without_errors if self.has_residuals else True
        points = np.flatnonzero((self.families == family).any(axis=0) & lacks_errors)
        return self.name(points[0]) if points.size else None

    def refuse_overlap(self, method: Method) -> None:
        if overlap := self.nesting.overlap:
            raise InputError(
                f"{method.name} needs a nested hierarchy, but {overlap[0]!r} and {overlap[1]!r} "
                "overlap: they share bottoms, and neither holds the other."
            )

    def refuse_arbitrary_bottoms(self, what: str) -> None:
        if self.nesting.hierarchy._arbitrary_bottoms:
            raise InputError(
                f"{what} depends on which series are the bottoms, and these constraints leave "
                "that open. Give the hierarchy as weighted edges to settle it."
            )

    def refuse_joint(self, method: Method) -> None:
        if self.settings.joint:
            raise InputError(
                f"{method.name} cannot keep the dependence that `joint: true` asks for. "
                "Leave `joint` out, or change the method."
            )

    def refuse_many_draws(self, method: Method, draws: int, held: int) -> None:
        """For a method with the option `draws`, which holds that many of `held` series at once."""
        if held * draws > MAX_PARTICLE_CELLS:
            raise InputError(
                f"{method.label} would hold {draws:,} draws of {held:,} series, past the limit of "
                f"{MAX_PARTICLE_CELLS:,} numbers. Set its `draws` to "
                f"{MAX_PARTICLE_CELLS // held:,} or fewer."
            )

    def refuse_large_counts(self, method: Method, reach: np.ndarray) -> None:
        if reach.max() > MAX_EXACT_COUNT:
            raise InputError(
                f"{method.name} handles counts up to {MAX_EXACT_COUNT:,}, but "
                f"{self.name(int(reach.argmax()))!r} reaches {reach.max():,.0f} (its mean plus 10 "
                "standard deviations)."
            )

    def refuse_many_samples(self, method: Method, held: int) -> None:
        """`held` is the number of arrays of `samples` draws that are in memory at once."""
        if held * self.settings.samples > MAX_PARTICLE_CELLS:
            raise InputError(
                f"{method.name} would hold {self.settings.samples:,} samples of {held:,} sums, "
                f"past the limit of {MAX_PARTICLE_CELLS:,} numbers. Set `samples` to "
                f"{MAX_PARTICLE_CELLS // held:,} or fewer."
            )
