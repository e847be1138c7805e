"""The base classes of methods. Configs are checked against these, so they import nothing slow."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

from pydantic import Field, model_validator

from daskrecon.core.errors import InputError
from daskrecon.core.options import FROM_RESIDUALS, Options

if TYPE_CHECKING:
    import numpy as np

    from daskrecon.methods.batch import Batch, MethodContext
    from daskrecon.scores.record import Record

CONDITIONING_IS_TOO_SURE = (
    "Conditioning takes each forecast as independent evidence. That is too sure when the bottoms' "
    "errors move together, or an upper's forecast repeats its bottoms'."
)
CONDITIONING_SHIFTS = "Forecasts that agree on {side} values make them likelier together."


class Incompatible(Exception):
    """The forecasts of one reconciliation rule each other out."""


class WarmUp(NamedTuple):
    """A tiny made-up job, which is run so that the kernels it calls get compiled."""

    uppers: str  # the family of the uppers
    bottoms: str
    options: Mapping[str, Any] = {}


class Method(Options):
    """A way to reconcile. A subclass's fields are its options in a config."""

    name: str
    label: str = Field(min_length=1)

    # Advice. Summaries, warnings and refusals are worded from these, and from nothing else.
    # Why its intervals may cover too few actuals, as whole sentences.
    why_too_narrow: ClassVar[str] = ""
    # What completes "Try NAME, which ..." when another method is too narrow. Empty: never advised.
    offers: ClassVar[str] = ""
    # Why an upper's mean can lie outside its base and bottom-up means. {side} is "low" or "high".
    why_shift: ClassVar[str] = ""
    # For each flag that it can raise, the cause and the remedy, with no full stop.
    flag_advice: ClassVar[Mapping[str, str]] = {}
    # The method that gives the same answer with no sampling, if there is one.
    estimates: ClassVar[str | None] = None
    # Methods that sample the same answer in another way. They are advised after `estimates`.
    fallbacks: ClassVar[tuple[str, ...]] = ()
    # Whether it allows for errors that move together, even with no history. It is advised first.
    infers_dependence: ClassVar[bool] = False
    # Whether what it `offers` takes residuals or past errors.
    needs_errors: ClassVar[bool] = False
    # Whether every bottom keeps its base forecast.
    keeps_bottoms: ClassVar[bool] = False
    # Whether `nonnegative` raises the means of its bottoms that lie near 0.
    floor_raises_means: ClassVar[bool] = False
    # Its colour in charts. Ours are Okabe and Ito's, which colour-blind readers can tell apart.
    colour: ClassVar[str | None] = None

    # Jobs that between them call the kernels which Poisson forecasts under one upper do not.
    warm_ups: ClassVar[tuple[WarmUp, ...]] = ()
    # Whether it can promise what `nonnegative` asks. `check` may still refuse some such jobs.
    takes_nonnegative: ClassVar[bool] = False
    # Whether it works where an upper is a weighted sum of its bottoms.
    takes_weights: ClassVar[bool] = False
    # Whether it refuses a job with no residuals or past errors, whatever its options.
    requires_residuals: ClassVar[bool] = False

    @property
    def takes_bare_points(self) -> bool:
        """Whether it works on point forecasts that have no errors to give them a spread."""
        return False

    @property
    def uses_residuals(self) -> bool:
        """Whether it reads residuals or past errors, if the job has any."""
        return False

    @property
    def uses_given_covariance(self) -> bool:
        return False

    @property
    def uses_past_actuals(self) -> bool:
        """Whether it calls `History.actuals`."""
        return False

    @property
    def draws_kept_counts(self) -> bool:
        """Whether it holds some uppers to their base forecasts, and shares their counts out."""
        return False

    @property
    def needs_bottom_forecasts(self) -> bool:
        return True

    def rows(self, batch: Batch) -> np.ndarray:
        """The rows that have every forecast it needs. The rest are `missing_forecast`."""
        return batch.rows

    def assumes_independence(self, context: MethodContext) -> bool:
        """Whether it conditions on the uppers as if the bottoms' errors were independent."""
        return False

    def check_job(self, context: MethodContext) -> None:
        """Refuse what the method has not opted in to, and then make its own checks."""
        if context.settings.nonnegative and not self.takes_nonnegative:
            raise InputError(
                f"{self.name} cannot promise what `nonnegative: true` asks for. "
                "Leave `nonnegative` out, or change the method."
            )
        if context.settings.nonnegative and (upper := context.first_weighted_upper(negative=True)):
            raise InputError(
                f"{self.name} cannot promise that {upper!r} is never negative, since it has a "
                "negative weight. Leave `nonnegative` out."
            )
        if not self.takes_weights and (upper := context.first_weighted_upper()):
            raise InputError(
                f"{self.name} needs plain sums, but {upper!r} has weights other than 1."
            )
        if self.requires_residuals and not context.has_residuals:
            raise InputError(
                f"{self.label} takes its covariance from residuals, and there are none. Give a "
                "table of them, or `residuals: past_errors`."
            )
        if not self.takes_bare_points and (series := context.first_bare_point()):
            raise InputError(
                f"{self.label} needs each forecast's spread, but {series!r} is a point forecast "
                "with no residuals. Give residuals or `residuals: past_errors`. The method "
                "gaussian needs no spread with `covariance: ols`."
            )
        self.check(context)

    @abstractmethod
    def check(self, context: MethodContext) -> None:
        """Raise InputError if the method cannot work on this job.

        The message should name no other method: those that accept the job are added to it.
        """

    @abstractmethod
    def seconds(self, context: MethodContext) -> float:
        """A rough cost of one reconciliation on one core."""

    @abstractmethod
    def run(self, batch: Batch, keys: np.ndarray, record: Record) -> None:
        """Fill `record` for `batch.rows`. `keys` holds the key of each row's random numbers."""


class IndependentMethod(Method):
    """A method that takes the forecasts as independent. A config may say so, but nothing else."""

    covariance: Literal["independent"] | None = None
    scale: Literal["forecast"] = "forecast"

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_covariance(cls, given: Any) -> Any:
        if isinstance(given, Mapping) and (
            given.get("covariance") not in (None, "independent")
            or given.get("scale", "forecast") != "forecast"
        ):
            raise ValueError(
                f"{given['name']} takes the forecasts as independent, and has no covariance or "
                "scale. Remove the option."
            )
        return given


class CountConditioning(IndependentMethod):
    """A method that conditions independent counts on the forecasts of their sums."""

    why_too_narrow = CONDITIONING_IS_TOO_SURE
    why_shift = CONDITIONING_SHIFTS
    takes_nonnegative = True

    def assumes_independence(self, context: MethodContext) -> bool:
        return True

    def check(self, context: MethodContext) -> None:
        context.refuse_joint(self)
        if continuous := context.first_continuous_bottom():
            raise InputError(
                f"{self.name} needs counts at the bottom, but {continuous}. "
                "Set `counts: true` if its samples or quantiles describe counts."
            )


class CovarianceMethod(Method):
    """A method whose Gaussian forecasts have a covariance Σ, which these options choose."""

    # The default is shrink if there are residuals, and else independent.
    covariance: (
        Literal["independent", "shrink", "sample", "diagonal", "given", "ols", "structural"] | None
    ) = None
    scale: Literal["forecast", "residuals"] = "forecast"

    @property
    def uses_residuals(self) -> bool:
        return self.covariance in (None, *FROM_RESIDUALS)

    @property
    def uses_given_covariance(self) -> bool:
        return self.covariance == "given"

    def check_covariance(self, context: MethodContext) -> None:
        if self.uses_given_covariance and not context.has_given_covariance:
            raise InputError(
                f"{self.label} asks for the given covariance, but {context.source} has no variable "
                "covariance(series, other_series). Add it, or choose another covariance."
            )
        if self.scale == "residuals" and not self.uses_residuals:
            raise InputError(
                f"{self.label} has `scale: residuals`, but covariance {self.covariance} uses no "
                "residuals. Remove one of them."
            )
        needs_residuals = self.covariance in FROM_RESIDUALS or self.scale == "residuals"
        if needs_residuals and not context.has_residuals:
            raise InputError(
                f"{self.label} needs residuals for its covariance, and there are none. Give a "
                "table of them, or past_errors, or choose `covariance: independent`."
            )
