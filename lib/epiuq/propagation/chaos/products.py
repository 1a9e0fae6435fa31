"""The sparse tensors E[θ^a Ψ_i ⋯ Ψ_l], assembled from one small table for each input."""

from collections.abc import Sequence

import numpy as np

from epiuq.checks import Array, InputError
from epiuq.propagation.chaos.basis import Basis
from epiuq.propagation.chaos.families import Family

MAX_ENTRIES = 5_000_000


class TooManyProducts(InputError):
    def __init__(self, limit: int) -> None:
        super().__init__(
            f"the Galerkin system has more than {limit:,} products of coefficients; "
            f"lower the order or use collocation"
        )


def nodes_needed(order: int, power: int, factors: int) -> int:
    """The Gauss nodes that integrate θ^power times `factors` polynomials exactly."""
    return max((power + factors * order) // 2, order) + 1


def product_table(one: Family, order: int, power: int, factors: int) -> Array:
    """E[θ^power ψ_i ⋯ ψ_l], with an axis for each factor and exact zeros."""
    if (order + 1) ** factors > MAX_ENTRIES:
        raise TooManyProducts(MAX_ENTRIES)
    nodes, weights = one.gauss(nodes_needed(order, power, factors))
    values = one.values(nodes, order)
    terms = weights * nodes**power
    for _ in range(factors - 1):
        terms = terms[..., None, :] * values
    table = terms @ values.T
    size = np.abs(terms) @ np.abs(values.T)
    return np.where(np.abs(table) > 1e-13 * size, table, 0.0)


def join(basis: Basis, tables: Sequence[Array], limit: int = MAX_ENTRIES) -> tuple[Array, Array]:
    """Indices shaped (entry, factor), and values, of the nonzero products of the inputs' tables.

    Each factor walks down the tree of the basis' degrees an input at a time, and a branch that leaves
    the basis ends there, so the dense tensor is never formed.
    """
    places = np.zeros((1, tables[0].ndim), int)
    values = np.ones(1)
    prefixes = np.zeros(len(basis), int)
    for table, degrees in zip(tables, basis.degrees.T):
        child = np.full((len(basis), basis.order + 1), -1)
        parents = prefixes
        _, prefixes = np.unique(parents * (basis.order + 1) + degrees, return_inverse=True)
        child[parents, degrees] = prefixes
        entries = np.argwhere(table)
        parts = []
        batch = max(1, 2**20 // len(entries))
        for first in range(0, len(places), batch):
            reached = child[places[first : first + batch, None], entries]
            old, new = np.nonzero((reached >= 0).all(axis=2))
            parts.append((reached[old, new], values[first + old] * table[*entries[new].T]))
            if sum(len(part) for part, _ in parts) > limit:
                raise TooManyProducts(limit)
        places, values = (np.concatenate(column) for column in zip(*parts))
    return np.argsort(prefixes)[places], values
