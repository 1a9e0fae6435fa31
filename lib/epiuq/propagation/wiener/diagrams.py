"""The kernel equations, closed over integrals of kernels.

A kernel has up to `order` time arguments, but moments need only integrals in which every argument is
shared by two kernels. Draw one as a graph: a vertex for each kernel and an edge for each shared argument.
Its time derivative replaces a vertex by that kernel's equation, which has one correction fewer, so the
graphs that can arise are finite in number and obey ordinary differential equations.
"""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from epiuq.checks import InputError
from epiuq.parallel import stop_if_cancelled
from epiuq.propagation.wiener.hermite import Pairing, factorials, pairings, splits

Kernel = tuple[int, int]  # the correction k and the Wiener-Hermite degree n
Edges = tuple[tuple[int, ...], ...]
MAX_SUBSTITUTIONS = 150_000


class Diagram(NamedTuple):
    kernels: tuple[Kernel, ...]
    edges: Edges


class Term(NamedTuple):
    """`vertex` becomes `degree` new vertices, numbered after the old ones, and the graph falls into `parts`.

    A part is a connected diagram, with the number that each of its vertices has in the whole.
    """

    vertex: int
    degree: int
    parts: tuple[tuple[Diagram, tuple[int, ...]], ...]


def single(k: int) -> Diagram:
    return Diagram(((k, 0),), ((0,),))


def pair(first: int, second: int, n: int) -> Diagram:
    return Diagram(((first, n), (second, n)), ((0, n), (n, 0)))


class Hierarchy:
    """All diagrams behind the mean and variance, for a perturbation whose terms have the given `degrees`."""

    def __init__(self, degrees: tuple[int, ...], order: int, corrections: int) -> None:
        self.degrees = degrees
        self._work = 0
        self.sources: dict[Kernel, list[tuple[tuple[Kernel, ...], Pairing, float]]] = {(0, 1): []}
        for k in range(1, corrections + 1):
            # A kernel of higher degree could not be paired off within the corrections that are left.
            reach = min(order, 1 + (corrections - k + 1) * max(degrees, default=1))
            self.sources |= {(k, n): found for n in range(reach + 1) if (found := list(self._sources(k, n)))}
        self.means = {k: single(k) for k, n in self.sources if n == 0}
        self.pairs = [
            (j, k, n)
            for (j, n), (k, m) in itertools.product(self.sources, repeat=2)
            if n == m > 0 and j <= k and j + k <= corrections
        ]
        self.equations: dict[Diagram, dict[Term, float]] = {}
        waiting = [*self.means.values(), *(pair(*kernels) for kernels in self.pairs)]
        while waiting:
            if (diagram := waiting.pop()) not in self.equations:
                self.equations[diagram] = self._derivative(diagram)
                waiting += [part for term in self.equations[diagram] for part, _ in term.parts]

    def _count_work(self) -> None:
        stop_if_cancelled()
        self._work += 1
        if self._work > MAX_SUBSTITUTIONS:
            raise InputError(
                f"the kernel equations have more than {MAX_SUBSTITUTIONS:,} terms; "
                f"lower corrections or order, or use monte_carlo"
            )

    def _factors(self, count: int, corrections: int) -> Iterator[tuple[Kernel, ...]]:
        if not count:
            yield from [()] * (corrections == 0)
            return
        for kernel in self.sources:
            if kernel[0] <= corrections:
                yield from ((kernel, *rest) for rest in self._factors(count - 1, corrections - kernel[0]))

    def _sources(self, k: int, n: int) -> Iterator[tuple[tuple[Kernel, ...], Pairing, float]]:
        """The products of kernels, none of them zero, on the right of the equation for kernel (k, n)."""
        for degree in self.degrees:
            for factors in self._factors(degree, k - 1):
                for pairing, count in pairings((*(m for _, m in factors), n)):
                    self._count_work()
                    yield factors, pairing, count / math.factorial(n)

    def _derivative(self, diagram: Diagram) -> dict[Term, float]:
        terms: dict[Term, float] = Counter()  # type: ignore[assignment]
        size = len(diagram.kernels)
        for vertex, (kernel, legs) in enumerate(zip(*diagram)):
            for factors, pairing, weight in self.sources[kernel]:
                new = range(len(factors))
                free = tuple(pairing.get((j, len(factors)), 0) for j in new)
                inner = [tuple(pairing.get((min(i, j), max(i, j)), 0) for j in new) for i in new]
                # The kernel is symmetric, so its arguments fall on the factors' free ones at random.
                for table in _tables(legs, free):
                    self._count_work()
                    chance = factorials(legs + free) / factorials((kernel[1], *sum(table, ())))
                    edges = [old + shared for old, shared in zip(diagram.edges, table)]
                    edges += [tuple(row[j] for row in table) + inner[j] for j in new]
                    others = [v for v in range(size + len(factors)) if v != vertex]
                    parts = _connected(diagram.kernels + factors, edges, others)
                    terms[Term(vertex, len(factors), parts)] += weight * chance
        return terms


@functools.cache
def _tables(rows: tuple[int, ...], columns: tuple[int, ...]) -> list[Edges]:
    """Tables of counts with these sums."""
    if not rows:
        return [()]
    return [
        (first, *rest)
        for first in splits(rows[0], columns)
        for rest in _tables(rows[1:], tuple(c - f for c, f in zip(columns, first)))
    ]


def _connected(
    kernels: tuple[Kernel, ...], edges: list[tuple[int, ...]], vertices: list[int]
) -> tuple[tuple[Diagram, tuple[int, ...]], ...]:
    """The connected parts. Sorting their vertices makes most equal diagrams look equal; a miss costs only time."""
    parts = []
    while vertices:
        group = [vertices.pop(0)]
        for v in group:
            group += [u for u in vertices if edges[v][u]]
            vertices = [u for u in vertices if not edges[v][u]]
        colour = {v: (kernels[v], sorted((kernels[u], edges[v][u]) for u in group)) for v in group}
        group.sort(key=colour.__getitem__)
        group = sorted(group, key=lambda v: (colour[v], [edges[v][u] for u in group]))
        inner = tuple(tuple(edges[v][u] for u in group) for v in group)
        parts.append((Diagram(tuple(kernels[v] for v in group), inner), tuple(group)))
    return tuple(sorted(parts))


hierarchy = functools.lru_cache(maxsize=16)(Hierarchy)
