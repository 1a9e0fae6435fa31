"""The benchmarked work, once with epiuq and once with each peer as its own documentation recommends.

A contender imports what it needs and returns the function to time. That function returns the answer.
"""

import tomllib
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

DATA = Path(__file__).parents[2] / "data"
YEARLY = np.arange(0, 573, 52.0)
PATHS = 10_000
DT = 0.1
THETA = 0.01
ADULT_TIMES = np.linspace(0, 780, 16)
RATES = ("beta", "gamma", "epsilon", "rho")
SIGMA = 0.00103513**0.5


def parameters(model):
    return SimpleNamespace(**tomllib.loads((DATA / "models" / f"{model}.toml").read_text())["parameters"])


C, A, E = map(parameters, ("valencia_children", "valencia_adults", "spain_adults"))
CHILDREN_START = np.array([0.462, 0.194, 0.2176, 0.09, 0.0249, 0.0115])


def children(x, beta):
    N, L, S, O, D_S, D_O = x
    infection = beta * N * (L + S + O)
    return (
        C.mu - C.mu * N - infection + C.epsilon * D_S,
        infection - (C.mu + C.gamma_L) * L,
        C.gamma_L * L + C.phi * D_S - (C.mu + C.gamma_S + C.alpha) * S,
        C.gamma_S * S + C.delta * D_O - (C.mu + C.sigma) * O,
        C.alpha * S + C.gamma_D * D_O - (C.mu + C.epsilon + C.phi) * D_S,
        C.sigma * O - (C.mu + C.gamma_D + C.delta) * D_O,
    )


def moments(obese):
    """Obesity's mean and standard deviation at the end."""
    return [float(np.mean(obese)), float(np.std(obese))]


def double_precision_jax():
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax, jax.numpy


def sde_epiuq():
    import epiuq as eq

    model, simulate = eq.load_model("valencia_children").perturb("beta", THETA), eq.monte_carlo

    def run():
        forecast = simulate(model, YEARLY, samples=PATHS, seed=1, dt=DT)
        return [forecast.mean["O"].values[-1], forecast.std["O"].values[-1]]

    return run


def sde_numpy():
    def run():
        rng, x, kept = np.random.default_rng(1), np.repeat(CHILDREN_START[:, None], PATHS, axis=1), []
        for _ in YEARLY[1:]:
            for _ in range(round(52 / DT)):
                # Noise on beta alone folds into the rate, which saves a second pass.
                for row, rate in zip(x, children(x, rng.normal(C.beta, THETA / DT**0.5, PATHS))):
                    row += DT * rate
            kept.append(x.copy())
        return moments(kept[-1][3])

    return run


def sde_jax():
    jax, jnp = double_precision_jax()

    def step(x, key):
        beta = C.beta + THETA / DT**0.5 * jax.random.normal(key, (PATHS,))
        return tuple(old + DT * rate for old, rate in zip(x, children(x, beta))), None

    def year(x, key):
        x, _ = jax.lax.scan(step, x, jax.random.split(key, round(52 / DT)))
        return x, x

    @jax.jit
    def simulate(key):
        start = tuple(jnp.full(PATHS, value) for value in CHILDREN_START)
        return jax.lax.scan(year, start, jax.random.split(key, len(YEARLY) - 1))[1]

    return lambda: moments(simulate(jax.random.key(1))[3][-1])


def sde_diffrax():
    jax, jnp = double_precision_jax()
    import diffrax as dx

    def path(key):
        drift = dx.ODETerm(lambda t, x, _: jnp.array(children(x, C.beta)))
        noise = dx.ControlTerm(
            lambda t, x, _: THETA * x[0] * x[1:4].sum() * jnp.array([-1.0, 1, 0, 0, 0, 0]),
            dx.UnsafeBrownianPath((), key),
        )
        options = {"saveat": dx.SaveAt(ts=YEARLY), "max_steps": 5800, "adjoint": dx.ForwardMode()}
        return dx.diffeqsolve(
            dx.MultiTerm(drift, noise), dx.Euler(), 0, 572, DT, CHILDREN_START, **options
        ).ys

    simulate = jax.jit(jax.vmap(path))
    return lambda: moments(simulate(jax.random.split(jax.random.key(1), PATHS))[:, -1, 3])


def stacked(rate, start, times, count, rtol=1e-6):
    """solve_ivp on `count` copies of a system at once; the result is shaped (state, copy, time)."""
    from scipy.integrate import solve_ivp

    def slopes(t, x):
        return np.concatenate(rate(x.reshape(-1, count)))

    solved = solve_ivp(slopes, times[[0, -1]], np.repeat(start, count), t_eval=times, rtol=rtol, atol=1e-12)
    return solved.y.reshape(len(start), count, -1)


def adults(points, rtol=1e-6):
    """Each state at each time after the start, for rates shaped (rate, point)."""
    beta, gamma, epsilon, rho = points

    def rate(x):
        N, S, O = x
        gain, onward = beta * N * (S + O) - rho * S, gamma * S - epsilon * O
        return A.mu * (A.N0 - N) - gain, A.mu * (A.S0 - S) + gain - onward, A.mu * (A.O0 - O) + onward

    solved = stacked(rate, [0.522, 0.362, 0.116], ADULT_TIMES, len(beta), rtol)
    return solved[..., 1:].swapaxes(0, 1).reshape(len(beta), -1)


def chaos_epiuq(method):
    import epiuq as eq
    from scipy import stats

    model, expand = eq.load_model("valencia_adults"), getattr(eq, method)
    random = {name: stats.uniform(0, 2 * getattr(A, name)) for name in RATES}

    def run():
        forecast = expand(model, ADULT_TIMES, random, order=4)
        return [index for kind in ("first", "total") for index in forecast.sobol(kind)["O"].values[-1, :2]]

    return run


def chaos_openturns(together):
    import openturns as ot
    import scipy.integrate  # noqa: F401

    def run():
        joint = ot.JointDistribution([ot.Uniform(0, 2 * getattr(A, name)) for name in RATES])
        basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * 4)
        points, weights = ot.GaussProductExperiment(joint, [5] * 4).generateWithWeights()
        if together:
            values = adults(np.array(points).T)
        else:
            values = np.array(
                ot.PythonFunction(4, 45, lambda point: adults(np.array(point)[:, None])[0])(points)
            )
        expansion = ot.IntegrationExpansion(points, weights, values, joint, basis, 70)
        expansion.run()
        sobol = ot.FunctionalChaosSobolIndices(expansion.getResult())
        kinds = (sobol.getSobolIndex, sobol.getSobolTotalIndex)
        indices = np.array(
            [[[kind(i, k) for i in range(4)] for kind in kinds] for k in range(values.shape[1])]
        )
        return indices[-1, :, :2].ravel().tolist()

    return run


def exact_indices():
    """By Sobol's own definition, on a Gauss grid of 9 points a rate."""
    nodes, weights = np.polynomial.legendre.leggauss(9)
    grid = np.meshgrid(*[getattr(A, name) * (1 + nodes) for name in RATES], indexing="ij")
    obese = adults(np.reshape(grid, (4, -1)), rtol=1e-12)[:, -1].reshape([9] * 4)

    def mean(values, axes):
        for axis in axes:
            values = np.average(values, axis, weights, keepdims=True)
        return values

    def explained(by):
        given = mean(obese, set(range(4)) - by)
        return mean((given - mean(given, by)) ** 2, by).item()

    everything = set(range(4))
    first = [explained({i}) / explained(everything) for i in (0, 1)]
    return first + [1 - explained(everything - {i}) / explained(everything) for i in (0, 1)]


def chaos_chaospy():
    import chaospy as cp

    def run():
        joint = cp.J(*(cp.Uniform(0, 2 * getattr(A, name)) for name in RATES))
        points, weights = cp.generate_quadrature(4, joint, rule="gaussian")
        fitted = cp.fit_quadrature(cp.generate_expansion(4, joint), points, weights, adults(points))
        return [*cp.Sens_m(fitted, joint)[:2, -1], *cp.Sens_t(fitted, joint)[:2, -1]]

    return run


def posterior_answer(draws):
    """The means of beta and gamma, and then the worst effective sample size, for draws[rate, chain, draw]."""
    from arviz_stats.base import array_stats

    return [*draws[:2].mean(axis=(1, 2)), array_stats.ess(draws, chain_axis=1, draw_axis=2).min()]


def posterior_epiuq():
    import epiuq as eq
    from scipy import stats

    model, sample = eq.load_model("spain_adults").without_noise(), eq.posterior
    data = eq.read_table(DATA / "surveys" / "spain_adults.csv", origin=1987)[["S", "O"]]
    priors = dict.fromkeys(RATES, stats.uniform(0, 1))
    return lambda: posterior_answer(
        sample(model, data, priors, eq.errors.Normal(SIGMA), seed=1).draws.to_dataarray().values
    )


def posterior_emcee():
    import arviz_stats.base  # noqa: F401
    import emcee
    from scipy.integrate import odeint

    table = np.loadtxt(DATA / "surveys" / "spain_adults.csv", delimiter=",", skiprows=1)
    times, observed = table[:, 0] - 1987, table[:, 2:]

    def rate(x, t, beta, gamma, epsilon, rho):
        (S, O), T = x, E.K * E.T0 / (E.T0 + (E.K - E.T0) * np.exp(-E.mu * t))
        growth, onward = E.mu * (1 - T / E.K), gamma * S - epsilon * O
        return growth * S + beta * (T - S - O) * (S + O) / T - rho * S - onward, growth * O + onward

    def log_density(rates):
        if not ((rates > 0) & (rates < 1)).all():
            return -np.inf
        misfit = odeint(rate, observed[0], times, tuple(rates), rtol=1e-6, atol=1e-9) - observed
        return -0.5 * (misfit**2).sum() / SIGMA**2

    def run():
        # emcee is given the least-squares point to start from; epiuq's time includes finding its own.
        start = np.array([getattr(E, name) for name in RATES]) * np.random.default_rng(1).normal(
            1, 1e-3, (32, 4)
        )
        sampler = emcee.EnsembleSampler(32, 4, log_density)
        sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 4000)
        return posterior_answer(sampler.get_chain(discard=400).T)

    return run


class Work(NamedTuple):
    """A sampled answer has no `exact` one, and is compared with epiuq's, to about four standard errors."""

    tolerances: list[float]
    contenders: dict[str, Callable]
    exact: Callable | None = None
    limit: int = 200  # seconds for each contender


SDE = Work(
    [0.0006, 0.04], {"epiuq": sde_epiuq, "NumPy": sde_numpy, "JAX scan": sde_jax, "diffrax": sde_diffrax}
)
SOBOL = Work(
    [1e-5] * 4,
    {
        "epiuq collocation": lambda: chaos_epiuq("collocation"),
        "epiuq galerkin": lambda: chaos_epiuq("galerkin"),
        "OpenTURNS, nodes stacked by hand": lambda: chaos_openturns(together=True),
        "OpenTURNS, solve_ivp at each node": lambda: chaos_openturns(together=False),
        "chaospy": chaos_chaospy,
    },
    exact_indices,
)
POSTERIOR = Work([0.05, 0.04], {"epiuq": posterior_epiuq, "emcee": posterior_emcee})
