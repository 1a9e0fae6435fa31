"""What `random=` accepts: distributions of one input or of several together, and tables of draws."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy import special, stats

from epiuq.checks import Array, InputError, check_choice, listed, quoted
from epiuq.distributions import Distribution, as_distribution, is_discrete, unit_points
from epiuq.streams import Streams

Random: TypeAlias = Mapping[Any, Distribution] | pd.DataFrame | Any
_MULTIVARIATE_NORMAL = type(stats.multivariate_normal())


@dataclass(frozen=True)
class _Group:
    """Inputs that are drawn together, and apart from all others."""

    names: tuple[str, ...]
    source: Any

    @property
    def dimension(self) -> int:
        """The uniform numbers that one draw takes."""
        return 1

    def draw(self, uniforms: Array, rng: np.random.Generator) -> Array:
        return self.source.ppf(uniforms)


class _Rows(_Group):
    def draw(self, uniforms: Array, rng: np.random.Generator) -> Array:
        return self.source[(uniforms[0] * len(self.source)).astype(int)].T


class _Normal(_Group):
    @property
    def dimension(self) -> int:
        return len(self.names)

    def draw(self, uniforms: Array, rng: np.random.Generator) -> Array:
        # Correlations, since the inputs' own scales may be decades apart.
        scales = np.sqrt(np.diag(self.source.cov))
        variances, axes = np.linalg.eigh(self.source.cov / np.outer(scales, scales).clip(1e-300))
        root = axes * np.sqrt(variances.clip(0)) @ axes.T
        return self.source.mean[:, None] + scales[:, None] * (root @ special.ndtri(uniforms))


class _Joint(_Group):
    """Any other joint distribution draws for itself, so its points are not stratified."""

    def draw(self, uniforms: Array, rng: np.random.Generator) -> Array:
        count = uniforms.shape[1]
        if isinstance(self.source, stats.gaussian_kde):
            return self.source.resample(count, rng)
        draws = self.source.rvs(size=count, random_state=rng)
        if isinstance(draws, tuple):  # an array for each component
            return np.concatenate([np.reshape(part, (count, -1)).T for part in draws])
        if count > 1 and np.shape(draws)[:1] != (count,):
            raise InputError(
                f"rvs(size={count}) of the distribution of {listed(self.names)} has the shape {np.shape(draws)}; "
                f"it must return a row for each draw, or a tuple with an array for each input"
            )
        return np.reshape(draws, (count, -1)).T


@dataclass(frozen=True)
class RandomInputs:
    groups: tuple[_Group, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for group in self.groups for name in group.names)

    @property
    def dependent(self) -> list[str]:
        """The inputs that have no distribution of their own."""
        return [name for group in self.groups if type(group) is not _Group for name in group.names]

    @property
    def marginals(self) -> dict[str, Distribution]:
        return {group.names[0]: group.source for group in self.groups if type(group) is _Group}

    @property
    def tabled(self) -> list[str]:
        """The inputs that come from a table of draws."""
        return [name for group in self.groups if isinstance(group, _Rows) for name in group.names]

    @property
    def rows(self) -> Array | None:
        """Every draw, shaped (input, draw), if a table of draws is all that is random."""
        return self.groups[0].source.T if [type(group) for group in self.groups] == [_Rows] else None

    @property
    def dimension(self) -> int:
        return sum(group.dimension for group in self.groups)

    def at(self, uniforms: Array, rng: np.random.Generator) -> Array:
        """Map points of the unit cube to the inputs' values; both are shaped (input, point)."""
        parts = np.split(uniforms, np.cumsum([group.dimension for group in self.groups]))
        draws = [group.draw(part, rng) for group, part in zip(self.groups, parts)]
        return np.concatenate([np.empty((0, uniforms.shape[1])), *draws])

    def draw(self, count: int, sampling: str, streams: Streams) -> Array:
        """Draw values of the inputs, shaped (input, count).

        Each group has a stream of its own. Sobol points are one design in all the inputs, and share one.
        """
        if sampling == "sobol":
            rng = streams.generator("(Sobol points)")
            return self.at(unit_points(self.dimension, count, sampling, rng), rng)
        draws = [np.empty((0, count))]
        for group in self.groups:
            rng = streams.generator(",".join(group.names))
            draws.append(group.draw(unit_points(group.dimension, count, sampling, rng), rng))
        return np.concatenate(draws)

    def table_orders(self, samples: int, streams: Streams) -> list[Array | None]:
        """Return for each table the order in which paths take its rows, or None if path i has row i.

        That is so only for the first table, since two that kept their order would be tied to each other.
        """
        sizes = [len(group.source) for group in self.groups if isinstance(group, _Rows)]
        return [
            None if number == 0 and size == samples else streams.generator(number).permutation(size)
            for number, size in enumerate(sizes)
        ]

    def of_paths(self, numbers: range, sampling: str, orders: list[Array | None], streams: Streams) -> Array:
        """Draw the inputs of some paths as `draw` does, but go through each table's rows in its order."""
        distributions = RandomInputs(tuple(group for group in self.groups if not isinstance(group, _Rows)))
        drawn = dict(zip(distributions.names, distributions.draw(len(numbers), sampling, streams)))
        tables = [group for group in self.groups if isinstance(group, _Rows)]
        for number, (table, order) in enumerate(zip(tables, orders)):
            rows = np.arange(numbers.start, numbers.stop)
            if order is not None:
                rows = streams.generator(number).permutation(order[rows % len(order)])
            drawn |= zip(table.names, table.source[rows].T)
        return np.reshape([drawn[name] for name in self.names], (len(self.names), len(numbers)))

    @property
    def continuous_axes(self) -> dict[int, str]:
        """The axes of the unit cube along which `at` is continuous, each with the input that it moves most."""
        axes: dict[int, str] = {}
        first = 0
        for group in self.groups:
            if isinstance(group, _Normal) or (type(group) is _Group and not is_discrete(group.source)):
                axes |= dict(enumerate(group.names, first))
            first += group.dimension
        return axes

    def along(self, axis: int, uniforms: Array, positions: Array, rng: np.random.Generator) -> Array:
        """Return values[input, line, node] on lines through uniforms[axis, line], at positions[line, node]."""
        lines, nodes = positions.shape
        parts = []
        first = 0
        for group in self.groups:
            own = uniforms[first : first + group.dimension]
            if first <= axis < first + group.dimension:
                own = own.repeat(nodes, axis=1)
                own[axis - first] = positions.ravel()
                parts.append(group.draw(own, rng).reshape(-1, lines, nodes))
            else:
                parts.append(group.draw(own, rng)[..., None].repeat(nodes, axis=2))
            first += group.dimension
        return np.concatenate(parts)


def independent(distributions: Mapping[str, Distribution]) -> RandomInputs:
    return RandomInputs(tuple(_Group((name,), one) for name, one in distributions.items()))


def _rows(names: tuple[str, ...], table: pd.DataFrame) -> _Rows:
    values = table.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(values) < 2 or not names:
        raise InputError("a table of draws in random needs a column for an input, and at least two rows")
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        cell = quoted(table.iloc[row, column])
        raise InputError(f"the draws of {names[column]} must be finite numbers, but row {row} has {cell}")
    return _Rows(names, values)


def _joint(names: tuple[str, ...], source: Any) -> Iterator[_Group]:
    if hasattr(source, "joint_distribution"):  # a Posterior or a Fit
        source = source.joint_distribution(names)
    if isinstance(source, pd.DataFrame) and set(names) <= set(source.columns):
        yield _rows(names, source[list(names)])
        return
    if isinstance(source, type) or not (hasattr(source, "rvs") or isinstance(source, stats.gaussian_kde)):
        raise InputError(
            f"{listed(names)} need a joint distribution such as stats.multivariate_normal(mean, cov), "
            f"a DataFrame with these columns, a Posterior or a Fit; got {quoted(type(source).__name__)}"
        )
    group = _Joint(names, source)
    # Not as many draws as there are inputs, so that the two axes can be told apart.
    trial = np.zeros((1, len(names) + 1))
    size = len(group.draw(trial, np.random.default_rng(0)))
    if size != len(names):
        raise InputError(f"{listed(names)} are {len(names)} inputs, but their distribution draws {size}")
    if not isinstance(source, _MULTIVARIATE_NORMAL):
        yield group
    elif np.count_nonzero(source.cov) == np.count_nonzero(np.diag(source.cov)) == len(names):
        for name, mean, variance in zip(names, source.mean, np.diag(source.cov)):
            yield _Group((name,), stats.norm(mean, np.sqrt(variance)))
    else:
        yield _Normal(names, source)


def _groups(given: Any, known: Collection[str]) -> Iterator[_Group]:
    if hasattr(given, "joint_distribution"):
        given = {given.input_names(known): given}
    if isinstance(given, pd.DataFrame):
        yield _rows(tuple(map(str, given.columns)), given)
        return
    if not isinstance(given, Mapping):
        raise InputError(
            f"random must map names to scipy.stats distributions, or be a DataFrame of draws, a Posterior or a "
            f"Fit; got {quoted(given)}"
        )
    for key, source in given.items():
        if isinstance(key, tuple):
            yield from _joint(key, source)
        else:
            yield _Group((key,), as_distribution(source, key))


def as_random(given: Random | None, known: Collection[str]) -> RandomInputs:
    """Check what was passed as `random=`, and sort it into groups of inputs that are drawn together."""
    random = RandomInputs(tuple(_groups({} if given is None else given, known)))
    for name in random.names:
        check_choice(name, known, "name in random:")
    if twice := [name for name, count in Counter(random.names).items() if count > 1]:
        raise InputError(f"random gives {listed(twice)} twice")
    return random
