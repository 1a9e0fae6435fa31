"""How far each kernel is from the arithmetic that it cannot avoid, on one thread.

The floor is the model's compiled formula alone, called as often as the kernel needs it, on data in cache.
"""

import timeit
from dataclasses import replace
from types import SimpleNamespace

import epiuq as eq
import numba
import numpy as np
from epiuq.calibration.target import Target
from epiuq.compiled.formula import LANES, call
from epiuq.compiled.likelihood import log_likelihood
from epiuq.compiled.ode import dynamics, in_blocks
from epiuq.compiled.sde import stepper
from scipy import stats
from works import DT, RATES, SIGMA, THETA, YEARLY


def fastest(run):
    return min(timeit.repeat(run, number=1, repeat=7))


@numba.njit
def repeat(address, x, p, out, count):
    for _ in range(count):
        call(address, 1.0, x, p, out)


def formula_time(formula, states, inputs, lanes):
    x, p = (in_blocks(rows[:, :1], lanes)[0] for rows in (states, inputs))
    return fastest(lambda: repeat(formula.address(lanes), x, p, x.copy(), 20_000)) / 20_000


def counted(formula, lanes, run):
    """How often `run` calls the formula, when it is given the address of a stand-in that counts."""
    pointer, address = numba.types.CPointer(numba.float64), formula.address(lanes)
    calls = np.zeros(1)

    @numba.extending.intrinsic
    def counter(_):
        return pointer(), lambda context, builder, *_: builder.inttoptr(
            context.get_constant(numba.int64, calls.ctypes.data), context.get_value_type(pointer)
        )

    @numba.cfunc(numba.void(numba.float64, pointer, pointer, pointer))
    def counting(t, x, p, out):
        counter()[0] += 1
        call(address, t, numba.carray(x, 1), numba.carray(p, 1), numba.carray(out, 1))

    run(counting.address)
    return calls[0]


def sde():
    model = eq.load_model("valencia_children").perturb("beta", THETA)
    solver, inputs = stepper(model.system()), np.repeat(model.input_values(), 32 * LANES, axis=1)
    padded = np.vstack([inputs, np.full((2, inputs.shape[1]), DT)])
    floor = 32 * 5720 * formula_time(solver.step, solver.dynamics.start(inputs), padded, LANES)
    return fastest(lambda: solver.paths(YEARLY, inputs, DT, np.random.default_rng(1))) / floor


def random_ode():
    model = eq.load_model("valencia_children")
    solver, inputs = (
        dynamics(model.system()),
        model.input_values({"beta": np.linspace(0.011, 0.033, 32 * LANES)}),
    )

    def solve(address):
        drift = SimpleNamespace(size=solver.drift.size, address=lambda lanes: address)
        replace(solver, drift=drift).solve(YEARLY, inputs, 1e-6)

    floor = counted(solver.drift, LANES, solve) * formula_time(
        solver.drift, solver.start(inputs), inputs, LANES
    )
    return fastest(lambda: solver.solve(YEARLY, inputs, 1e-6)) / floor


def likelihood():
    model = eq.load_model("spain_adults").without_noise()
    data = eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987)[["S", "O"]]
    target = Target.of(
        model, data, dict.fromkeys(RATES, stats.uniform()), dict.fromkeys(data, eq.errors.Normal(SIGMA))
    )
    problem, rates, solver = (
        target.likelihood(),
        np.array([model.parameters[r] for r in RATES]),
        target.dynamics,
    )
    calls = counted(
        solver.drift, 1, lambda address: log_likelihood(problem._replace(drift=address), rates, 11)
    )
    floor = calls * formula_time(solver.drift, solver.start(model.input_values()), model.input_values(), 1)

    @numba.njit
    def thousand(problem, rates):
        for _ in range(1000):
            log_likelihood(problem, rates, 11)

    return fastest(lambda: thousand(problem, rates)) / 1000 / floor


FLOORS = {"Euler-Maruyama": sde, "Runge-Kutta": random_ode, "Spain likelihood": likelihood}
