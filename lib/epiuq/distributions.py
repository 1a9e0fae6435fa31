"""One interface to scipy.stats distributions, and evenly spread points."""

import contextlib
import functools
import io
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from scipy import special, stats

from epiuq.checks import Array, InputError, check_choice, listed, quoted

Distribution = Any
_NARROWEST = 1e-11  # a prior's interquartile range over its median; rounding would dominate a smaller one
SAMPLINGS = ("random", "lhs", "sobol")


class _Pickler(pickle.Pickler):
    """Goes round `stats.Normal.__new__`, which without arguments makes a standard normal."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is stats.Normal:
            return object.__new__, (stats.Normal,), vars(value)
        return NotImplemented


def _unpickled(data: bytes) -> "_Classic":
    return _Classic(pickle.loads(data))


class _Classic:
    """scipy's newer random variables, such as `stats.Normal()`, under the frozen distributions' names."""

    def __init__(self, variable: Any) -> None:
        self.variable = variable
        self.cdf = variable.cdf
        self.ppf = variable.icdf
        self.isf = variable.iccdf
        self.logpdf = variable.logpdf
        self.support = variable.support
        self.std = variable.standard_deviation
        if np.isinf(variable.pdf(variable.median())).all():
            self.pmf = variable.pmf

    def __reduce__(self) -> tuple[Any, ...]:
        data = io.BytesIO()
        _Pickler(data).dump(self.variable)
        return _unpickled, (data.getvalue(),)


def is_discrete(distribution: Distribution) -> bool:
    if isinstance(distribution, _Classic):
        return hasattr(distribution, "pmf")
    return isinstance(getattr(distribution, "dist", None), stats.rv_discrete)


def without_shift(discrete: Distribution) -> tuple[Distribution, float]:
    """Return a discrete distribution without its `loc`, and that. A shifted one's `pmf` is spoilt by rounding."""
    if isinstance(discrete, _Classic):
        return discrete, 0.0
    arguments = arguments_of(discrete)
    loc = arguments.pop("loc", 0.0)
    return discrete.dist(**arguments), float(loc)


def arguments_of(frozen: Distribution) -> dict[str, Any]:
    """Return the arguments with which a frozen distribution was made, by name."""
    names = [*shape_names(frozen), "loc", "scale"]
    return dict(zip(names, frozen.args)) | frozen.kwds


def shape_names(frozen: Distribution) -> list[str]:
    return (frozen.dist.shapes or "").replace(",", " ").split()


def as_distribution(value: Any, name: str) -> Distribution:
    """Check a scipy distribution of one number, and give it the interface of a frozen distribution."""
    if isinstance(value, type):
        raise InputError(
            f"{name!r} has the class {value.__name__}, not a distribution; call it with its arguments"
        )
    if isinstance(value, stats.rv_continuous | stats.rv_discrete) and not value.numargs:
        value = value()
    if hasattr(value, "icdf"):
        value = _Classic(value)
    elif not isinstance(getattr(value, "dist", None), stats.rv_continuous | stats.rv_discrete):
        raise InputError(
            f"{name!r} needs a scipy.stats distribution of one number with its arguments, such as "
            f"stats.uniform(1.5, 0.4); got {quoted(type(value).__name__)}"
        )
    try:
        with np.errstate(all="ignore"):
            median = value.ppf(0.5)
    except (TypeError, ValueError):
        raise InputError(f"the arguments of the distribution of {name!r} must be numbers") from None
    if np.ndim(median) or not np.isfinite(median):
        raise InputError(f"the distribution of {name!r} has invalid arguments; it needs one positive scale")
    return value


def as_priors(given: Any, known: Iterable[str]) -> dict[str, Distribution]:
    """Check that each prior is a continuous distribution for a known name."""
    if not isinstance(given, Mapping):
        raise InputError(f"priors must map names to scipy.stats distributions, got {quoted(given)}")
    known = list(known)
    priors = {}
    for name, value in given.items():
        if isinstance(name, tuple):
            raise InputError(
                f"each prior is for one name, but {listed(name)} share one. Reparametrise the model in unknowns that "
                f"are independent, and make these names definitions. For a correlation r between two normals, give "
                f"z1 and z2 standard normal priors, and define a = m1 + s1*z1 and b = m2 + s2*(r*z1 + sqrt(1 - r^2)*z2)"
            )
        check_choice(name, known, "name in priors:")
        priors[name] = as_distribution(value, name)
        if is_discrete(priors[name]):
            raise InputError(f"the prior of {name!r} must be a continuous distribution")
        lower, median, upper = priors[name].ppf([0.25, 0.5, 0.75])
        if not upper - lower > _NARROWEST * abs(median):
            raise InputError(
                f"the prior of {name!r} is too narrow to be told from the constant {median:g}; "
                f"leave it out of priors, and set the value with with_values"
            )
    return priors


def unit_points(dimension: int, count: int, sampling: str, rng: np.random.Generator) -> Array:
    """Draw points strictly inside the unit cube, shaped (dimension, count), plainly or by a stratified design."""
    if sampling == "random" or not dimension:
        points = rng.random((count, dimension))
    elif sampling == "lhs":
        points = stats.qmc.LatinHypercube(dimension, rng=rng).random(count)
    else:
        points = stats.qmc.Sobol(dimension, bits=52, rng=rng).random_base2((count - 1).bit_length())[:count]
    return np.clip(points.T, 2**-53, 1 - 2**-53)


@functools.lru_cache(maxsize=16)
def fixed_points(dimension: int, count: int) -> Array:
    """Return Sobol points that are the same at every call. They are cached, and so cannot be written to."""
    points = unit_points(dimension, count, "sobol", np.random.default_rng(0))
    points.flags.writeable = False
    return points


def at_normal_scores(distribution: Distribution, scores: Array) -> Array:
    """Return the quantiles at probabilities Φ(scores), accurately in both tails; NaN where scipy cannot."""
    tail = special.ndtr(-np.abs(scores))
    # Boost's routines warn by themselves in the far tails, where `errstate` has no say, so only a filter can
    # silence them. It stays, since `catch_warnings` in a thread could undo or keep another thread's filters.
    warnings.filterwarnings("ignore", category=RuntimeWarning, module=r"scipy\.stats\._continuous_distns")
    with np.errstate(all="ignore"):
        lower = _where_possible(distribution.ppf, tail[scores < 0])
        upper = _where_possible(distribution.isf, tail[scores >= 0])
    return np.concatenate([lower, upper])


def _where_possible(quantiles: Callable[[Array], Array], tails: Array) -> Array:
    """Some of scipy's quantile functions raise an error for a whole array if one tail is too small for them."""
    for smallest in (0, 1e-100, 1e-30):
        with contextlib.suppress(ArithmeticError, ValueError, RuntimeError):
            return quantiles(np.where(tails > smallest, tails, np.nan))
    return quantiles(np.where(tails > 1e-10, tails, np.nan))
