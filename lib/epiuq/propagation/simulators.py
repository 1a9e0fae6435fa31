"""The one place where a model and its options become a simulator.

Monte Carlo, the prior predictive, every prediction and the particle filter get their paths from here.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from epiuq.checks import Array, as_number, check_choice, warn
from epiuq.engine import (
    LANES,
    SCHEMES,
    CompiledSystem,
    Discretisation,
    History,
    ItoProcess,
    JumpSimulator,
    MarkovProcess,
    check_step_count,
    choose_discretisation,
    compile_system,
    difference_paths,
    jump_simulator,
    stepper,
)
from epiuq.model.core import Model
from epiuq.model.jumps import jump_process, warn_of_demographic_noise_on_shares
from epiuq.propagation.deterministic import as_rtol

RTOL = 1e-6
_BATCH_VALUES = 2**18  # so that a batch fits the processor's cache
_BATCH_SAMPLES = 4096
_BATCH_STEPS = 2e8  # of one state on one path; so that an interrupt is soon felt


class Stepping(NamedTuple):
    """The options that say how paths are made, as `monte_carlo` describes them."""

    jumps: bool = False
    dt: float | None = None
    scheme: str | None = None
    rtol: float = RTOL

    @classmethod
    def checked(cls, jumps: bool, dt: float | None, scheme: str | None = None, rtol: float = RTOL) -> Self:
        """Check each option by itself."""
        check_choice(scheme or SCHEMES[0], SCHEMES, "scheme")
        return cls(jumps, None if dt is None else as_number(dt, "dt", positive=True), scheme, as_rtol(rtol))


class Paths(NamedTuple):
    values: Array  # (time, variable, sample); NaN once a path has failed
    fault: str = ""  # why the first of them failed, where that is known


class Simulator(Protocol):
    """Makes a path for each sample. It can be pickled, and so sent to another process."""

    @property
    def dt(self) -> float | None:
        """The longest step, if the paths are made in steps."""

    def batch(self, times: Array) -> int:
        """Return how many paths to make at once."""

    def paths(self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None) -> Paths:
        """Simulate inputs[input, sample], from t = 0 or on from a history. Only random paths can have one."""


def _batch_size(most: float, block: int) -> int:
    """Round a number of samples down to whole blocks, of which there is at least one."""
    return block * max(1, int(min(most, _BATCH_SAMPLES) // block))


def _fitting_the_cache(compiled: CompiledSystem, times: Array) -> float:
    return _BATCH_VALUES / (len(times) * (compiled.size + compiled.outputs.size))


@dataclass(frozen=True)
class _Solutions:
    """Solves an ordinary differential equation for each sample."""

    compiled: CompiledSystem
    rtol: float
    dt = None

    def batch(self, times: Array) -> int:
        return _batch_size(_fitting_the_cache(self.compiled, times), max(self.compiled.lanes, LANES))

    def paths(self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None) -> Paths:
        return Paths(self.compiled.solve(times, inputs, self.rtol))


@dataclass(frozen=True)
class _Iterates:
    """Iterates a difference equation for each sample."""

    compiled: CompiledSystem
    scheme: str
    dt: float

    def batch(self, times: Array) -> int:
        return _batch_size(_fitting_the_cache(self.compiled, times), LANES)

    def paths(self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None) -> Paths:
        return Paths(difference_paths(self.compiled.system, self.scheme, self.dt, times, inputs))


@dataclass(frozen=True)
class _ItoPaths:
    """Follows one path of an Itô equation for each sample."""

    discretisation: Discretisation

    @property
    def process(self) -> ItoProcess:
        return ItoProcess(self.discretisation)

    @property
    def dt(self) -> float:
        return self.discretisation.dt

    def batch(self, times: Array) -> int:
        compiled = self.discretisation.stepper.compiled
        steps = compiled.size * (1 + times[-1] / self.dt)
        return _batch_size(min(_fitting_the_cache(compiled, times), _BATCH_STEPS / steps), LANES)

    def paths(self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None) -> Paths:
        return Paths(self.discretisation.stepper.paths(times, inputs, self.dt, rng, history))


@dataclass(frozen=True)
class _JumpPaths:
    """Follows one path of a jump process for each sample."""

    process: JumpSimulator

    @property
    def dt(self) -> float | None:
        return self.process.dt

    def batch(self, times: Array) -> int:
        return _batch_size(4 * _fitting_the_cache(self.process.compiled, times), LANES)

    def paths(self, times: Array, inputs: Array, rng: np.random.Generator, history: History | None) -> Paths:
        return Paths(*self.process.paths(times, inputs, rng, history))


def _warn_of_unused_options(model: Model, stepping: Stepping) -> None:
    jumps, dt, scheme, rtol = stepping
    is_random = jumps or bool(model.noise)
    if jumps and scheme and not (scheme == "euler" and dt):
        warn(f"scheme={scheme!r} is not used: jumps are exact, or with dt take Euler-multinomial steps")
    if not is_random and dt and not scheme:
        warn(
            "dt is not used: a model without noise or jumps is solved in steps that adapt to rtol. "
            "For a difference equation, give monte_carlo scheme='euler' too"
        )
    if not is_random and scheme and not dt:
        warn(f"scheme={scheme!r} is not used: without noise it makes a difference equation, which needs dt")
    if rtol != RTOL and (is_random or (dt and scheme)):
        warn("rtol is not used: it is for a model without noise or jumps, whose steps adapt; see dt")


def simulator_for(
    model: Model, varied: Collection[str], stepping: Stepping, times: Array, pilot: Array, samples: int
) -> Simulator:
    """Choose and check the simulator of `samples` paths, in which the `varied` inputs differ.

    `pilot` has typical inputs, shaped (input, sample), on which steps are chosen and costs are judged.
    """
    _warn_of_unused_options(model, stepping)
    if stepping.jumps:
        events = jump_simulator(jump_process(model, varied), stepping.dt)
        events.check(pilot, times[-1], samples)
        return _JumpPaths(events)
    compiled = compile_system(model.system(varied))
    if model.noise:
        warn_of_demographic_noise_on_shares(model, compiled.start(pilot))
        return _ItoPaths(
            choose_discretisation(compiled.system, times, pilot, samples, stepping.scheme, stepping.dt)
        )
    if stepping.scheme and stepping.dt:
        check_step_count(times[-1], stepping.dt)
        return _Iterates(compiled, stepping.scheme, stepping.dt)
    return _Solutions(compiled, stepping.rtol)


def process_for(
    model: Model, varied: Collection[str], stepping: Stepping, times: Array, pilot: Array, samples: int
) -> MarkovProcess:
    """Return the simulator of a model with noise or jumps, in the form that a particle filter takes."""
    simulator = simulator_for(model, varied, stepping, times, pilot, samples)
    assert isinstance(simulator, _ItoPaths | _JumpPaths)
    return simulator.process


def with_counts_of(process: MarkovProcess, variant: Model, varied: Collection[str]) -> MarkovProcess:
    """Add the counts of a model that has the same states. Its inputs follow those of the process."""
    if isinstance(process, JumpSimulator):
        return jump_simulator(process.process.with_counts_of(jump_process(variant, varied)), process.dt)
    assert isinstance(process, ItoProcess)
    own, dt = process.discretisation
    return ItoProcess(
        Discretisation(stepper(own.system.with_counts_of(variant.system(varied)), own.scheme), dt)
    )
