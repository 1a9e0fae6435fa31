"""The samplers by name."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from epiuq.calibration.samplers.diagnostics import Sampled
from epiuq.calibration.samplers.exploration import explore
from epiuq.calibration.samplers.nuts import sample_nuts
from epiuq.calibration.samplers.pseudo_marginal import sample_pseudo_marginal
from epiuq.calibration.samplers.random_walk import Effort, RandomWalk
from epiuq.calibration.samplers.target import Request, Target
from epiuq.checks import InputError, as_count, as_entropy, check_choice, check_memory
from epiuq.streams import Streams

_NOISY_DRAWS = 1000  # in each chain, by default, where every step needs a run of a filter
_MAX_THIN = 100_000


class Sampler(NamedTuple):
    sample: Callable[[Target, Request], Sampled]
    draws: int  # in each chain, by default
    stores_every_step: bool = False  # before it thins


def _sample_by_walking(target: Target, request: Request, is_diagonal: bool) -> Sampled:
    if target.likelihood.is_noisy:
        return sample_pseudo_marginal(target, request, is_diagonal)
    return RandomWalk(target, request, Effort(is_diagonal=is_diagonal)).sample(explore(target, request))


SAMPLERS = {
    "adaptive": Sampler(functools.partial(_sample_by_walking, is_diagonal=False), draws=5000),
    "metropolis": Sampler(functools.partial(_sample_by_walking, is_diagonal=True), draws=5000),
    "nuts": Sampler(sample_nuts, draws=1000, stores_every_step=True),
}


def checked_request(
    name: str,
    unknowns: int,
    chains: int,
    draws: int | None,
    thin: int | None,
    seed: int | None,
    executor: Any,
    is_noisy: bool,
    particles: int | None,
) -> Request:
    """Check what a sampler is asked for, and that its chains fit in memory."""
    check_choice(name, SAMPLERS, "sampler")
    sampler = SAMPLERS[name]
    if draws is None:
        draws = _NOISY_DRAWS if is_noisy else sampler.draws
    draws = as_count(draws, "draws", 10)
    chains = as_count(chains, "chains")
    thin = None if thin is None else as_count(thin, "thin")
    if thin and thin > _MAX_THIN:
        raise InputError(f"thin is {thin:,}; the limit is {_MAX_THIN:,} steps for each kept draw")
    stored = draws * (thin or 1) if sampler.stores_every_step else draws
    check_memory(64 * chains * stored * (unknowns + 2), "these chains", "ask for fewer draws")
    return Request(
        chains, draws, Streams(as_entropy(seed)), thin, executor, tunes_particles=particles is None
    )
