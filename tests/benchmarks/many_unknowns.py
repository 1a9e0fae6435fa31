"""A transmission rate for each of 20 weeks and four more unknowns, from 140 daily counts. Compilation is included."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np
from works import Work, double_precision_jax

DAYS = np.arange(141.0)
POPULATION = 1e7
WEEKLY = 0.25 + 0.08 * np.cos(np.arange(20) / 3)


def observed():
    from scipy.integrate import solve_ivp

    def rate(t, x):
        S, E, I, _ = x
        new = WEEKLY[min(int(t // 7), 19)] * S * I / POPULATION
        return -new, new - E / 3, E / 3 - 0.2 * I, E / 3

    total = solve_ivp(rate, (0, 140), [POPULATION, 100, 100, 0], t_eval=DAYS, max_step=0.1).y[3]
    return np.random.default_rng(1).negative_binomial(30, 30 / (30 + 0.4 * np.diff(total)))


def answer(draws):
    """The means of the first two rates, and then the worst effective sample size, for draws[unknown, chain, draw]."""
    from arviz_stats.base import array_stats

    return [*draws[:2].mean(axis=(1, 2)).tolist(), array_stats.ess(draws, chain_axis=1, draw_axis=2).min()]


def with_epiuq():
    import epiuq as eq
    import pandas as pd
    from scipy import stats

    data = pd.DataFrame({"cases": observed()}, DAYS[1:])
    priors = {f"b{week}": stats.lognorm(0.5, scale=0.3) for week in range(20)}
    priors |= {
        "rho": stats.beta(8, 12),
        "gamma": stats.lognorm(0.1, scale=0.2),
        "I0": stats.lognorm(1, scale=100),
    }
    beta = " else ".join(f"b{week} if t < {7 * week + 7}" for week in range(19)) + " else b19"
    model = eq.Model(
        {"S": "-new", "E": "new - E/3", "I": "E/3 - gamma*I"},
        {name: prior.median() for name, prior in priors.items()},
        {"S": POPULATION, "E": "I0", "I": "I0"},
        {"beta": beta, "new": f"beta*S*I/{POPULATION}"},
        counts={"cases": eq.Count("rho*E/3", over=1)},
    )
    priors["phi"] = stats.lognorm(1, scale=20)

    def run():
        post = eq.posterior(model, data, priors, eq.errors.NegativeBinomial("phi"), seed=1, sampler="nuts")
        return answer(post.draws.to_dataarray().values)

    run.is_timed_once = True
    return run


def numpyro_chain(seed):
    import numpyro

    jax, jnp = double_precision_jax()
    import diffrax as dx
    from numpyro import distributions, infer

    cases = observed()

    def rate(t, x, parameters):
        weekly, gamma = parameters
        S, E, I, _ = x
        new = weekly[jnp.minimum(t // 7, 19).astype(int)] * S * I / POPULATION
        return jnp.array([-new, new - E / 3, E / 3 - gamma * I, E / 3])

    def model():
        weekly = numpyro.sample("b", distributions.LogNormal(np.log(0.3), 0.5).expand([20]))
        rho = numpyro.sample("rho", distributions.Beta(8, 12))
        gamma = numpyro.sample("gamma", distributions.LogNormal(np.log(0.2), 0.1))
        start = numpyro.sample("I0", distributions.LogNormal(np.log(100), 1))
        phi = numpyro.sample("phi", distributions.LogNormal(np.log(20), 1))
        total = dx.diffeqsolve(
            dx.ODETerm(rate),
            dx.Tsit5(),
            t0=0.0,
            t1=140.0,
            dt0=None,
            y0=jnp.array([POPULATION, start, start, 0]),
            args=(weekly, gamma),
            saveat=dx.SaveAt(ts=DAYS),
            stepsize_controller=dx.PIDController(1e-6, 1e-9, jump_ts=jnp.asarray(DAYS[7:-1:7])),
            max_steps=512,
            throw=False,
            adjoint=dx.RecursiveCheckpointAdjoint(512),  # the quickest of its ways to differentiate
        ).ys[:, 3]
        numpyro.sample("cases", distributions.NegativeBinomial2(rho * jnp.diff(total), phi), obs=cases)

    kernel = infer.NUTS(model, dense_mass=True, init_strategy=infer.init_to_median)
    sampler = infer.MCMC(kernel, num_warmup=300, num_samples=1000, progress_bar=False)
    sampler.run(jax.random.key(seed))
    draws = sampler.get_samples()
    return np.array([*draws.pop("b").T, *draws.values()])


def with_numpyro():
    def run():
        # A process for each chain, since diffrax's adjoint fails under NumPyro's own parallel chains.
        with ProcessPoolExecutor(2) as pool:
            return answer(np.stack(list(pool.map(numpyro_chain, range(4))), axis=1))

    run.is_timed_once = True
    return run


WORK = Work([0.1, 0.1], {"epiuq": with_epiuq, "NumPyro with diffrax": with_numpyro}, limit=1200)
