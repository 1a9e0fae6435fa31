"""The Monte Carlo method for random differential equations and Itô equations (González et al., 2008).

Draw the random inputs θ_1, …, θ_n. For each, solve x' = f(t, x, θ_j) or, if the model has noise, follow one
path of

    dx = f(t, x, θ_j) dt + g(t, x, θ_j) dW.

The Euler-Maruyama scheme does that in steps x ← x + f Δt + g √Δt Z, with Z standard normal. The mean,
standard deviation and quantiles of the n paths then estimate those of the solution. Their sampling error
falls as 1/√n, however many inputs there are.
"""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from epiuq.checks import InputError, as_count, as_entropy, as_times, keeps_warnings, warn
from epiuq.model.core import Model, check_model, check_not_assigned
from epiuq.propagation.experiment import DrawnInputs, histogram_bins, run_experiment
from epiuq.propagation.sampled import SampledForecast
from epiuq.propagation.simulators import Stepping
from epiuq.random_inputs import Random, as_random
from epiuq.streams import Streams

MAX_SAMPLES = 2**32 - 1


@keeps_warnings
def monte_carlo(
    model: Model,
    times: ArrayLike,
    random: Random | None = None,
    samples: int = 10_000,
    seed: int | None = None,
    dt: float | None = None,
    sampling: str = "random",
    executor: Any = None,
    *,
    scheme: str | None = None,
    rtol: float = 1e-6,
    keep_paths: bool | None = None,
    jumps: bool = False,
) -> SampledForecast:
    """Sample the model under random parameters and initial values, and under its own noise.

    Parameters
    ----------
    model : Model
        Any model.
    times : array_like
        Increasing times at which to report.
    random : mapping, pandas.DataFrame, Posterior or Fit, optional
        A scipy.stats distribution for each parameter or state, continuous or discrete, or a joint one under
        a tuple of names. A table or a posterior gives draws, whose rows are taken whole and used as evenly
        as they can be; if there are `samples` of them, path i has row i. A fit gives its normal approximation.
        Each of these three may also stand under a tuple of names, beside other inputs.
    samples : int
        The number of paths.
    seed : int, optional
        Within one release, the same seed gives the same result wherever the work runs. Two runs with the
        same `seed`, `samples` and `sampling` are paired, and can be subtracted.
    dt : float, optional
        With noise, the longest step. By default it is chosen so that the error of each mean and standard
        deviation is about half its sampling error. With `jumps`, the length of Euler-multinomial steps, which
        is part of the model: the reported times do not shorten it.
    sampling : {"random", "lhs", "sobol"}
        Plain draws, a Latin hypercube or Sobol points. The last two are split into 16 separate designs.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where to run; by default, on this machine's threads.
    scheme : {"euler", "milstein", "heun"}, optional
        With noise. The default is Euler-Maruyama for a given `dt`, and otherwise "heun", of weak order two.
        Without noise, a scheme and `dt` together turn the model into a difference equation.
    rtol : float
        Without noise, the relative error allowed in a step.
    keep_paths : bool, optional
        By default, paths are kept up to 400 MB, and quantiles come from histograms beyond that.
    jumps : bool
        Whether each of the model's flows is a chance event that moves one individual. The paths are exact
        unless `dt` is given, and the initial values are rounded to whole numbers.

    Returns
    -------
    SampledForecast
        The statistics of the paths.

    Warns
    -----
    TrustWarning
        If paths fail, a compartment goes negative, `dt` is too coarse, or an option does not apply.

    Examples
    --------
    >>> decay = eq.Model({"x": "-k*x"}, {"k": 1}, {"x": 1})
    >>> forecast = eq.monte_carlo(decay, [1], {"k": stats.uniform(0, 1)}, sampling="sobol", seed=1)
    >>> round(forecast.mean["x"].item(), 3)  # 1 - 1/e
    0.632
    """
    check_model(model)
    times = as_times(times)
    samples = as_count(samples, "samples", 2)
    check_not_assigned(model, random if isinstance(random, Mapping) else ())
    random = as_random(random, model.inputs)
    streams = Streams(as_entropy(seed))
    inputs = DrawnInputs.of(random, sampling, samples, streams)
    stepping = Stepping.checked(jumps, dt, scheme, rtol)
    if not (random.names or model.noise or jumps):
        raise InputError("nothing is random: pass random= or jumps=True, give the model noise, or use solve")
    if samples > MAX_SAMPLES:
        raise InputError(f"samples is {samples:,}; the limit is {MAX_SAMPLES:,}")
    if sampling != "random" and not random.names:
        warn(f"sampling={sampling!r} is not used: it spreads the inputs in random=, and not noise or jumps")
    bins = histogram_bins(len(times) * len(model.variables), samples, keep_paths)

    tally, standard_error, step, design = run_experiment(
        model, times, inputs, stepping, samples, streams, bin_count=bins, executor=executor
    )
    method = "Jump process" if jumps else "Monte Carlo"
    return SampledForecast(
        method, times, model.variables, tally, model.display, standard_error, dt=step, design=design
    )
