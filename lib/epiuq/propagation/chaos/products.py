"""The sparse tensors E[θ^a Ψ_i ⋯ Ψ_l], assembled from one small table for each input."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from epiuq.checks import Array, InputError
from epiuq.propagation.chaos.basis import Basis
from epiuq.propagation.chaos.families import Family

MAX_ENTRIES = 5_000_000
_PAIRS_AT_ONCE = 2**20


class TooManyProducts(InputError):
    def __init__(self, limit: int) -> None:
        super().__init__(
            f"the Galerkin system has more than {limit:,} products of coefficients; "
            f"lower the order or use collocation"
        )


def nodes_needed(order: int, power: int, factors: int) -> int:
    """Return the number of Gauss nodes that integrates θ^power times `factors` polynomials exactly."""
    return max((power + factors * order) // 2, order) + 1


def product_table(one: Family, order: int, power: int, factors: int) -> Array:
    """Return E[θ^power ψ_i ⋯ ψ_l] for one input, with an axis for each factor and with exact zeros."""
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


class Products(NamedTuple):
    """The entries of a tensor that are not zero."""

    indices: Array  # (factor, entry)
    values: Array


def _extended_count(products: Products, table: Array, children: Array) -> int:
    """Count the entries that `_extend_products` would give. Each node admits all degrees up to a highest one."""
    up_to = (table != 0).astype(int)
    for axis in range(table.ndim):
        up_to = up_to.cumsum(axis)
    highest = (children >= 0).sum(axis=1) - 1
    return int(up_to[tuple(highest[products.indices])].sum())


def _extend_products(products: Products, table: Array, children: Array, limit: int) -> Products:
    """Multiply each product by each of the table's entries that keeps all its factors within the basis."""
    if _extended_count(products, table, children) > limit:
        raise TooManyProducts(limit)
    degrees = np.array(np.nonzero(table))
    entries = table[table != 0]
    is_in_basis = children >= 0
    batch = max(1, _PAIRS_AT_ONCE // len(entries))
    pairs = []
    for first in range(0, len(products.values), batch):
        nodes = products.indices[:, first : first + batch]
        fits = [is_in_basis[node].take(degree, axis=1) for node, degree in zip(nodes, degrees)]
        pairs.append(np.flatnonzero(functools.reduce(np.logical_and, fits)) + first * len(entries))
    old, new = np.divmod(np.concatenate(pairs), len(entries))
    branches = products.indices.take(old, axis=1) * children.shape[1] + degrees.take(new, axis=1)
    return Products(children.take(branches), products.values[old] * entries[new])


def join(basis: Basis, tables: Sequence[Array], limit: int = MAX_ENTRIES) -> Products:
    """Multiply the inputs' tables into one sparse tensor.

    Each factor walks down the tree of the basis' degrees an input at a time, and a branch that leaves the
    basis ends there, so the dense tensor is never formed.
    """
    products = Products(indices=np.zeros((tables[0].ndim, 1), int), values=np.ones(1))
    for table, children in zip(tables, basis.tree):
        products = _extend_products(products, table, children, limit)
    return products
