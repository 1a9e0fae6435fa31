"""A triangular transport map that straightens a curved posterior (Parno and Marzouk, 2018).

A mass matrix can only rotate and stretch, so on a curved ridge NUTS needs tiny steps. Here each
standardised unknown u_j is regressed on those before it, in draws from a pilot run:

    u_j = f_j(u_1, …, u_{j−1}) + σ_j(u_1, …, u_{j−1}) z_j.

The residuals z are far closer to independent normals than u is, and the sampler moves in them. The density
of z includes the map's Jacobian determinant Π σ_j, so the map changes the sampler's efficiency and not its
target. With linear f_j and constant σ_j it is a dense mass matrix.

The nonlinear terms of f_j are smooth hinges √(2 + (w · u − c)²) in one or two unknowns, and log σ_j is linear
in saturating functions of the u_i. So neither can run away where the pilot has not been.
"""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from epiuq.checks import Array
from epiuq.engine import jit

_ROUNDING = 2.0  # of a hinge's corner
_KNOTS = (-1.5, 0.0, 1.5)  # in standard deviations
_SATURATION = 4.0  # in standard deviations
_LEAST_GAIN = 0.03  # the fraction of the residual variance that a hinge must remove
_MOST_HINGES = 25  # for each unknown
_SIGNIFICANT = 4.0  # standard errors, for a coefficient of log σ; the draws are correlated
_REWEIGHTINGS = 3


class Work(NamedTuple):
    """The intermediate values of one evaluation of the map."""

    u: Array
    saturated: Array
    scale: Array
    by_u: Array


class Hinges(NamedTuple):
    """The functions √(2 + (weights · u[pairs] − knots)²)."""

    pairs: Array
    weights: Array
    knots: Array

    @classmethod
    def among(cls, count: int) -> Self:
        """Return the candidates in the first `count` unknowns: along each axis and each diagonal."""
        directions = [((i, i), (1.0, 0.0)) for i in range(count)]
        pairs = itertools.combinations(range(count), 2)
        directions += [(pair, (0.5**0.5, sign * 0.5**0.5)) for pair in pairs for sign in (1, -1)]
        return cls(
            pairs=np.array([pair for pair, _ in directions], np.int64)
            .reshape(-1, 2)
            .repeat(len(_KNOTS), axis=0),
            weights=np.array([weights for _, weights in directions])
            .reshape(-1, 2)
            .repeat(len(_KNOTS), axis=0),
            knots=np.tile(_KNOTS, len(directions)),
        )

    def at(self, u: Array) -> Array:
        """Evaluate each hinge at u[draw, unknown]."""
        return np.sqrt(_ROUNDING + ((u[:, self.pairs] * self.weights).sum(axis=2) - self.knots) ** 2)


class TransportMap(NamedTuple):
    """The map from z to a position. Arrays over the unknowns are in the order in which they are regressed."""

    order: Array
    mean: Array
    sd: Array
    linear: Array  # lower triangular, with each f_j's constant on the diagonal
    log_scale: Array  # the same for log σ_j
    first_hinge: Array  # f_j has the hinges from first_hinge[j] to first_hinge[j + 1]
    hinges: Hinges
    coefficients: Array  # of the hinges

    @classmethod
    def affine(cls, centre: Array, factor: Array) -> Self:
        """Return the map to a normal distribution with this mean and the covariance factor factorᵀ."""
        sd = np.linalg.norm(factor, axis=1)
        lower = np.linalg.qr((factor / sd[:, None]).T).R.T
        return cls(
            order=np.arange(len(centre)),
            mean=np.array(centre),
            sd=sd,
            linear=np.ascontiguousarray(np.tril(-np.linalg.inv(lower / lower.diagonal()), -1)),
            log_scale=np.diag(np.log(np.abs(lower.diagonal()))),
            first_hinge=np.zeros(len(centre) + 1, np.int64),
            hinges=Hinges.among(0),
            coefficients=np.zeros(0),
        )

    @classmethod
    def fitted(cls, positions: Array) -> Self:
        """Fit the map to positions[draw, unknown]."""
        order = _most_determined_last(positions)
        mean = positions.mean(axis=0)[order]
        sd = positions.std(axis=0)[order]
        u = (positions[:, order] - mean) / sd
        linear, log_scale = np.zeros((2, len(order), len(order)))
        chosen = []
        coefficients = []
        for j in range(len(order)):
            hinges, solution, log_scale[j, : j + 1] = _regression(u[:, j], u[:, :j])
            linear[j, : j + 1] = solution[: j + 1]
            chosen.append(hinges)
            coefficients.append(solution[j + 1 :])
        first_hinge = np.cumsum([0, *map(len, coefficients)])
        all_hinges = Hinges(*map(np.concatenate, zip(*chosen)))
        return cls(order, mean, sd, linear, log_scale, first_hinge, all_hinges, np.concatenate(coefficients))

    def inverse(self, position: Array) -> Array:
        """Return the z that is mapped to a position."""
        u = (position[self.order] - self.mean) / self.sd
        owners = np.repeat(np.arange(len(u)), np.diff(self.first_hinge))
        nonlinear = np.bincount(owners, self.coefficients * self.hinges.at(u[None])[0], len(u))
        residual = u - np.tril(self.linear, -1) @ u - self.linear.diagonal() - nonlinear
        return residual / np.exp(np.tril(self.log_scale, -1) @ _saturated(u) + self.log_scale.diagonal())

    def work_array(self) -> Work:
        """Allocate the arrays that `push_forward` fills and `pull_back` reads."""
        return Work(*np.zeros((4, len(self.order))))


def _saturated(u: Array) -> Array:
    return _SATURATION * np.tanh(u / _SATURATION)


def _most_determined_last(positions: Array) -> Array:
    """Order the unknowns so that the last is the one that the others predict best, and so on backwards."""
    u = (positions - positions.mean(axis=0)) / positions.std(axis=0)

    def unexplained(j: int, among: list[int]) -> float:
        others = u[:, [i for i in among if i != j]]
        design = np.column_stack([others, others**2, np.ones(len(u))])
        return float((u[:, j] - design @ np.linalg.lstsq(design, u[:, j])[0]).var())

    left = list(range(u.shape[1]))
    order: list[int] = []
    while left:
        order.insert(0, left.pop(int(np.argmin([unexplained(j, left) for j in left]))))
    return np.array(order)


def _forward_selection(response: Array, base: Array, features: Array) -> list[int]:
    """Choose columns of `features` greedily, to explain what the columns of `base` leave of the response."""
    basis = np.linalg.qr(base).Q
    residual = response - basis @ (basis.T @ response)
    rest = features - basis @ (basis.T @ features)
    chosen = []
    for _ in range(min(_MOST_HINGES, features.shape[1])):
        norms = np.linalg.norm(rest, axis=0)
        gains = np.divide(residual @ rest, norms, out=np.zeros(len(norms)), where=norms > 1e-6) ** 2
        if gains.max() <= max(_LEAST_GAIN, 25 / len(response)) * (residual @ residual):
            break
        best = int(gains.argmax())
        chosen.append(best)
        direction = rest[:, best] / norms[best]
        residual = residual - direction * (direction @ residual)
        rest -= np.outer(direction, direction @ rest)
    return chosen


def _log_scale(residuals: Array, earlier: Array) -> Array:
    """Regress log |residual| on the saturated unknowns that matter. The constant comes last."""
    design = np.column_stack([_saturated(earlier), np.ones(len(residuals))])
    response = np.log(np.abs(residuals) + 0.05 * np.median(np.abs(residuals)))
    inverse = np.linalg.pinv(design)
    matters = np.abs(inverse @ response) > _SIGNIFICANT * np.linalg.norm(inverse, axis=1)
    matters[-1] = True
    coefficients = np.zeros(design.shape[1])
    coefficients[matters] = np.linalg.lstsq(design[:, matters], response)[0]
    coefficients[-1] += np.log((residuals / np.exp(design @ coefficients)).std())
    return coefficients


def _regression(response: Array, earlier: Array) -> tuple[Hinges, Array, Array]:
    """Fit f and σ by reweighted least squares. Return f's hinges, its coefficients, and those of log σ."""
    candidates = Hinges.among(earlier.shape[1])
    features = candidates.at(earlier)
    base = np.column_stack([earlier, np.ones(len(response))])
    weights = np.ones((len(response), 1))
    for _ in range(_REWEIGHTINGS):
        chosen = _forward_selection(response * weights[:, 0], base * weights, features * weights)
        design = np.hstack([base, features[:, chosen]])
        solution = np.linalg.lstsq(design * weights, response * weights[:, 0])[0]
        log_scale = _log_scale(response - design @ solution, earlier)
        if not log_scale[:-1].any():
            break
        weights = np.exp(-_saturated(earlier) @ log_scale[:-1])[:, None]
    return Hinges(*(part[chosen] for part in candidates)), solution, log_scale


@jit
def push_forward(transport: TransportMap, z: Array, work: Work, position: Array) -> float:
    """Map z to `position`, and return the log of the Jacobian determinant, up to a constant."""
    u, saturated, scale, _ = work
    pairs, weights, knots = transport.hinges
    log_jacobian = 0.0
    for j in range(z.size):
        u[j] = transport.linear[j, j]
        log_scale = transport.log_scale[j, j]
        for i in range(j):
            u[j] += transport.linear[j, i] * u[i]
            log_scale += transport.log_scale[j, i] * saturated[i]
        for k in range(transport.first_hinge[j], transport.first_hinge[j + 1]):
            argument = weights[k, 0] * u[pairs[k, 0]] + weights[k, 1] * u[pairs[k, 1]] - knots[k]
            u[j] += transport.coefficients[k] * math.sqrt(_ROUNDING + argument * argument)
        scale[j] = math.exp(log_scale)
        log_jacobian += log_scale
        u[j] += scale[j] * z[j]
        saturated[j] = _SATURATION * math.tanh(u[j] / _SATURATION)
        position[transport.order[j]] = transport.mean[j] + transport.sd[j] * u[j]
    return log_jacobian


@jit
def pull_back(transport: TransportMap, z: Array, gradient: Array, work: Work, by_z: Array) -> None:
    """Turn a log density's gradient by the position of z into that of z's own, by reverse-mode differentiation."""
    u, saturated, scale, by_u = work
    pairs, weights, knots = transport.hinges
    for j in range(z.size):
        by_u[j] = gradient[transport.order[j]] * transport.sd[j]
    for j in range(z.size - 1, -1, -1):
        by_z[j] = by_u[j] * scale[j]
        by_log_scale = by_z[j] * z[j] + 1
        for i in range(j):
            by_u[i] += by_u[j] * transport.linear[j, i]
            by_u[i] += by_log_scale * transport.log_scale[j, i] * (1 - (saturated[i] / _SATURATION) ** 2)
        for k in range(transport.first_hinge[j], transport.first_hinge[j + 1]):
            argument = weights[k, 0] * u[pairs[k, 0]] + weights[k, 1] * u[pairs[k, 1]] - knots[k]
            by_argument = (
                by_u[j] * transport.coefficients[k] * argument / math.sqrt(_ROUNDING + argument * argument)
            )
            by_u[pairs[k, 0]] += by_argument * weights[k, 0]
            by_u[pairs[k, 1]] += by_argument * weights[k, 1]
