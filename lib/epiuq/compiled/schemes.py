"""One whole step of an ODE as a formula: an explicit one, and an implicit one for stiff problems.

A step's scalars are its first and last time, its length, rtol and `seed`. It reads the states and then
their rates, and writes the new ones, the worst error over its tolerance and the largest relative change.

Tolerances are relative, however small a state is: the infected fall to 1e-30 between epidemics, and that
number sets when the next one comes. Only a state that is exactly zero is measured against `seed`.
"""

import functools
from collections.abc import Sequence

import sympy as sp

from epiuq.compiled.formula import Formula, formula
from epiuq.compiled.program import Program, Value, larger
from epiuq.model.algebra import TIME
from epiuq.model.switches import saturating_states, with_jumps_at
from epiuq.model.system import System, gradient

FAILED = 1e10  # the error of a step that is not finite
_REFUSED = 20.0  # an error that halves the step
_ROUNDING = 1e-15  # of a rate, relative to the terms that cancel in it
_UNDERFLOW = 1e-305
_MIDDLE = sp.Symbol("(middle of the step)")

Vector = Sequence[Value]
Matrix = dict[int, dict[int, Value]]  # the entries that are not zero, by row and column

# The 5(4) pair of Tsitouras (2011): each stage's time, and its weights on the earlier stages.
_EXPLICIT = (
    (0.161, (0.161,)),
    (0.327, (-0.008480655492356989, 0.335480655492357)),
    (0.9, (2.8971530571054935, -6.359448489975075, 4.3622954328695815)),
    (0.9800255409045097, (5.325864828439257, -11.748883564062828, 7.4955393428898365, -0.09249506636175525)),
    (1, (5.86145544294642, -12.92096931784711, 8.159367898576159, -0.071584973281401, -0.028269050394068383)),
    (
        1,
        (
            0.09646076681806523,
            0.01,
            0.4798896504144996,
            1.379008574103742,
            -3.290069515436081,
            2.324710524099774,
        ),
    ),
)
_EXPLICIT_ERROR = (
    -0.00178001105222577714,
    -0.0008164344596567469,
    0.007880878010261995,
    -0.1447110071732629,
    0.5823571654525552,
    -0.45808210592918697,
    0.015151515151515152,
)

# RODAS, of Hairer and Wanner (1996, section VI.4): for each stage its time, the weight of ∂f/∂t, and the
# weights of the earlier stages in its argument and in its right-hand side.
_GAMMA = 0.25
_LAST = (1.221224509226641, 6.019134481288629, 12.53708332932087, -0.687886036105895)
_IMPLICIT = (
    (0, 0.25, (), ()),
    (0.386, -0.1043, (1.544,), (-5.6688,)),
    (0.21, 0.1035, (0.9466785280815826, 0.2557011698983284), (-2.430093356833875, -0.2063599157091915)),
    (
        0.63,
        -0.0362,
        (3.314825187068521, 2.896124015972201, 0.9986419139977817),
        (-0.1073529058151375, -9.594562251023355, -20.47028614809616),
    ),
    (1, 0, _LAST, (7.496443313967647, -10.24680431464352, -33.99990352819905, 11.7089089320616)),
    (
        1,
        0,
        (*_LAST, 1),
        (8.083246795921522, -7.981132988064893, -31.52159432874371, 16.31930543123136, -6.058818238834054),
    ),
)


class _Step:
    """The placeholders of one step, and the judgement of its result."""

    def __init__(self, system: System) -> None:
        self.program = Program()
        self.first, self.last, self.h, self.rtol, self.seed = self.program.rows("scalar", 5)
        size = len(system.states)
        rows = self.program.rows("state", 2 * size)
        self.x = rows[:size]
        self.slope = rows[size:]
        self.p = [*self.program.rows("input", len(system.inputs)), 0.5 * (self.first + self.last)]
        self.saturating = sorted(map(system.states.index, saturating_states(system)))
        # No step crosses a switch, so all its stages can share what the jumps are at its middle.
        drift = with_jumps_at(_MIDDLE, system.drift, system.states)
        self.drift = formula(drift, system.states, (*system.inputs, _MIDDLE))

    def rate(self, share: float, x: Vector) -> Vector:
        """The drift when `share` of the step has passed."""
        time = self.last if share == 1 else self.first + share * (self.last - self.first)
        return self.drift.within(time, x, self.p)

    def judged(self, y: Vector, slope: Vector, error: Vector, checked: int) -> Formula:
        """Only the first `checked` states count."""
        apply = self.program.apply
        gross = self.drift.gross(self.first, self.x, self.p)
        errors = []
        changes = []
        for old, new, own_error, own_gross in list(zip(self.x, y, error, gross))[:checked]:
            size = larger(abs(new), apply("where", apply("equal", old, 0), self.seed, abs(old)))
            noise = apply("where", own_gross < 1e300, own_gross, 0) * (_ROUNDING * self.h)
            per_tolerance = 1 / (self.rtol * size + (noise + _UNDERFLOW))
            errors.append(abs(own_error) * per_tolerance)
            changes.append(abs(new - old) * per_tolerance)
        for row in self.saturating:  # a step across zero may see nothing of the turn
            errors.append(apply("where", self.x[row] > 0, apply("where", y[row] < 0, _REFUSED, 0), 0))
        worst = functools.reduce(larger, errors)
        is_finite = self.program.combine("add", errors) < FAILED
        worst = apply("where", is_finite, worst, apply("where", apply("isnan", self.x[0]), 0, FAILED))
        change = apply("where", is_finite, self.rtol * functools.reduce(larger, changes), 0)
        return Formula(self.program, [*y, *slope, worst, change])


def _plus(start: Vector, weights: Sequence[Value | float], vectors: Sequence[Vector]) -> Vector:
    for weight, vector in zip(weights, vectors):
        start = [total + weight * entry for total, entry in zip(start, vector)]
    return start


def explicit_step(system: System, checked: int) -> Formula:
    step = _Step(system)
    slopes: list[Vector] = [step.slope]
    for share, weights in _EXPLICIT:
        y = _plus(step.x, [weight * step.h for weight in weights], slopes)
        slopes.append(step.rate(share, y))
    zero = [step.program.value(0)] * len(y)
    error = _plus(zero, [weight * step.h for weight in _EXPLICIT_ERROR], slopes)
    return step.judged(y, slopes[-1], error, checked)


class _Factors:
    """Gaussian elimination on the diagonal, sparsest row and column first.

    It needs no pivoting: a step that it spoils is rejected, and a shorter one has a larger diagonal.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.upper: Matrix = {}
        self.lower: Matrix = {}
        self.inverses: dict[int, Value] = {}
        while matrix:
            pivot = min(matrix, key=lambda i: len(matrix[i]) * sum(i in row for row in matrix.values()))
            own = self.upper[pivot] = matrix.pop(pivot)
            inverse = self.inverses[pivot] = 1 / own.pop(pivot)
            self.lower[pivot] = {i: row.pop(pivot) * inverse for i, row in matrix.items() if pivot in row}
            for i, factor in self.lower[pivot].items():
                for j, entry in own.items():
                    matrix[i][j] = matrix[i][j] - factor * entry if j in matrix[i] else -factor * entry

    def solve(self, right: Vector) -> Vector:
        x = list(right)
        for pivot, column in self.lower.items():
            for i, factor in column.items():
                x[i] = x[i] - factor * x[pivot]
        for pivot, row in reversed(self.upper.items()):
            for j, entry in row.items():
                x[pivot] = x[pivot] - entry * x[j]
            x[pivot] = x[pivot] * self.inverses[pivot]
        return x


def _derivatives(system: System, step: _Step) -> Matrix:
    """−∂f/∂x by sympy, with −∂f/∂t as a last column. A root is infinitely steep at zero; that counts as 0."""
    symbols = (*system.states, TIME)
    entries = {
        (row, symbols.index(symbol)): slope
        for row, rate in enumerate(system.drift)
        for symbol, slope in gradient(rate, symbols).items()
    }
    values = formula(tuple(entries.values()), system.states, system.inputs).within(step.first, step.x, step.p)
    matrix: Matrix = {row: {} for row in range(len(system.states))}
    for (row, column), value in zip(entries, values):
        matrix[row][column] = step.program.apply("where", abs(value) < 1e300, -value, 0)
    return matrix


def implicit_step(system: System, checked: int) -> Formula:
    step = _Step(system)
    matrix = _derivatives(system, step)
    by_time = [row.pop(len(matrix), step.program.value(0)) for row in matrix.values()]
    for i, row in matrix.items():
        row[i] = row.get(i, 0) + 1 / (_GAMMA * step.h)
    factors = _Factors(matrix)
    stages: list[Vector] = []
    for share, time_weight, in_argument, on_right in _IMPLICIT:
        y = _plus(step.x, in_argument, stages)
        right = _plus(step.rate(share, y) if stages else step.slope, [w / step.h for w in on_right], stages)
        if time_weight and system.depends_on_time:
            right = _plus(right, [-time_weight * step.h], [by_time])
        stages.append(factors.solve(right))
    error = stages[-1]
    y = _plus(y, [1], [error])
    return step.judged(y, step.rate(1, y), error, checked)
