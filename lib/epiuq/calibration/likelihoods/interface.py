"""What a likelihood is, and the further abilities that one may have.

Optimisers, samplers and results know a likelihood only by these protocols. Each asks for the abilities that it
needs with `require`, so a pair that cannot work is refused by name.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple, Protocol, Self, TypeVar, runtime_checkable

import numpy as np

from epiuq.checks import Array, InputError
from epiuq.engine import History
from epiuq.model.core import Model

R = TypeVar("R")


class Likelihood(Protocol):
    """The log likelihood of some data, as a function of the unknowns."""

    @property
    def description(self) -> str:
        """What a message calls it."""

    @property
    def is_noisy(self) -> bool:
        """Whether its value is a random estimate. The exponential of that estimate is unbiased."""

    @property
    def rows(self) -> int:
        """The number of rows of the data."""

    def __call__(
        self, points: Array, rows: int | None = None, rng: np.random.Generator | None = None
    ) -> Array:
        """Return the value at each of points[point, unknown], for all the data or their first rows.

        It is −∞ where the data are impossible, and NaN where the model cannot be solved. Only a noisy
        likelihood uses `rng`.
        """

    def explain_failure(self, points: Array) -> str:
        """Say why the value is not finite at any of the points."""


class Evaluator(Protocol):
    """Evaluates one point after another. It belongs to one thread."""

    def __call__(self, point: Array, rows: int) -> float:
        """Return the log likelihood of the first rows."""

    @property
    def gradient(self) -> Array | None:
        """That of the last value, or None if it must be taken by finite differences."""


@runtime_checkable
class Differentiable(Likelihood, Protocol):
    """A likelihood with a gradient."""

    def with_gradient(self) -> Self:
        """Return a copy whose evaluator gives the gradient, or else is accurate enough for differences."""

    def rough(self) -> Self:
        """Return a copy that gives up early where the solver needs many steps."""

    def accurate(self) -> Self:
        """Return a copy for values that are reported, and for second derivatives."""

    def evaluator(self) -> Evaluator:
        """Return an evaluator for one thread."""


@runtime_checkable
class Compiled(Likelihood, Protocol):
    """A likelihood that a compiled loop can call."""

    @property
    def entry(self) -> Callable[[Any, Array, int], float]:
        """The compiled function of a workspace, a point and a number of rows."""

    def run(self, work: Callable[[Any], R]) -> R:
        """Do some work in a workspace of its own. The work may be repeated from its beginning."""


class Residuals(NamedTuple):
    """Each is shaped (row of the data, series)."""

    expected: Array
    standardised: Array  # observed minus expected, over its standard deviation


@runtime_checkable
class Predictive(Likelihood, Protocol):
    """A likelihood that predicts each observation, from the earlier ones if they matter."""

    def residuals(self, point: Array) -> Residuals:
        """Compare the observations with their predictions."""


@runtime_checkable
class Independent(Likelihood, Protocol):
    """A likelihood whose observations are independent given the unknowns, as leave-one-out needs."""

    def pointwise(self, points: Array) -> Array:
        """Return each observation's log density, shaped (point, row of the data, series)."""


# From points[path, unknown] and a variant's inputs[input, path] to those paths' past.
Smoother = Callable[[Array, Array, np.random.Generator], History]


@runtime_checkable
class Conditioning(Likelihood, Protocol):
    """A likelihood of random paths, which can draw them given the data."""

    @property
    def most_points(self) -> float:
        """The most distinct points at which a forecast can afford to draw paths."""

    def smoother(
        self, variant: Model, varied: Collection[str], times: Array, until: float
    ) -> Smoother | None:
        """Return what draws the past of a forecast at these times, or None if no data bear on it.

        `variant` has the dynamics of the fitted model up to `until`, and later data are not used.
        """


class Collapse(NamedTuple):
    """One run of a filter, and the observation that left the fewest effective particles."""

    log_likelihood: float
    effective: float
    message: str


@runtime_checkable
class Estimated(Likelihood, Protocol):
    """A noisy likelihood whose variance falls with its number of particles."""

    @property
    def particles(self) -> int:
        """The number that each estimate uses."""

    def approximation(self) -> Likelihood:
        """Return a cheap likelihood that is not noisy, and helps to find where this one is high."""

    def with_particles(self, particles: int) -> Self:
        """Return a copy with another number."""

    def near(self, points: Array) -> Self:
        """Return a copy whose steps suit points[point, unknown], and warn if a step that was given does not."""

    def nearest_collapse(self, point: Array, rng: np.random.Generator) -> Collapse:
        """Make one estimate, and find the observation that the particles miss most."""


_ABILITIES: dict[type, str] = {
    Differentiable: "a gradient",
    Compiled: "a compiled entry",
    Predictive: "residuals",
    Independent: "independent terms",
    Conditioning: "paths given the data",
    Estimated: "particles",
}


def require(likelihood: Likelihood, ability: type, user: str, remedy: str) -> Any:
    """Return the likelihood if it has an ability, and otherwise refuse the pair by name."""
    if not isinstance(likelihood, ability):
        raise InputError(
            f"{user} needs {_ABILITIES[ability]}, which {likelihood.description} does not have; {remedy}"
        )
    return likelihood
