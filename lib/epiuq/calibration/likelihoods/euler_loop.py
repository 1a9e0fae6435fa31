"""Residuals of the Euler-Maruyama scheme between observations that have no error.

What is not observed is carried by a Kalman filter. With all states observed, these are the plain residuals.
"""

from typing import NamedTuple

from epiuq.calibration.likelihoods.kalman_update import assimilate
from epiuq.checks import Array
from epiuq.engine import call, copy, jit

VALUE, VARIANCE, GRADIENT = range(3)  # the columns of `observed`; the gradient takes one for each state


class Residuals(NamedTuple):
    """Each is shaped (time, series)."""

    innovation: Array  # the observation minus its prediction
    variance: Array
    conditional_innovation: Array  # the same two, given the earlier series at that time
    conditional_variance: Array
    previous: Array  # the series' value one observation before


class EulerFilter(NamedTuple):
    initial: int  # the addresses of formulas
    step: int
    observe: int
    times: Array
    values: Array
    substeps: Array  # the Euler steps before each time
    jitter: Array  # tiny variances, which let a state without noise follow its observations
    p: Array  # the inputs, and last the step
    x: Array  # the states, and then their covariance
    stepped: Array
    observed: Array
    work: Array  # for `assimilate`


@jit
def euler_residuals(run: EulerFilter, out: Residuals) -> None:
    x = run.x
    size = run.jitter.size
    t = 0.0
    call(run.initial, t, x, run.p, x)
    for n in range(len(run.times)):
        call(run.observe, t, x, run.p, run.observed)
        for j in range(len(run.observed)):
            out.previous[n, j] = run.observed[j, VALUE]
        h = run.p[-1] = (run.times[n] - t) / run.substeps[n]
        for k in range(run.substeps[n]):
            call(run.step, t + k * h, x, run.p, run.stepped)
            copy(run.stepped, x)
        t = run.times[n]
        call(run.observe, t, x, run.p, run.observed)
        diagonal = size
        for i in range(size):
            x[diagonal] += run.jitter[i]
            diagonal += size - i
        for j in range(len(run.observed)):
            out.innovation[n, j] = run.values[n, j] - run.observed[j, VALUE]
            out.variance[n, j] = run.observed[j, VARIANCE]
        copy(out.innovation[n], out.conditional_innovation[n])
        jacobian = run.observed[:, GRADIENT:]
        assimilate(x, jacobian, out.conditional_innovation[n], out.conditional_variance[n], run.work)
