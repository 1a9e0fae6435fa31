"""`make bench`. Every measurement has a process of its own. Name sections or works to run only those."""

import functools
import gc
import json
import os
import resource
import signal
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path

import ensembles
import jumps
import large_model
import many_unknowns
import numpy as np
import outbreaks
import psutil
import works

SETTLED_SECONDS = 5
WORKS = {
    "Childhood SDE": works.SDE,
    "Childhood random ODE": ensembles.CHILDHOOD,
    "Robertson": ensembles.ROBERTSON,
    "Stiff SEIR": ensembles.STIFF_SEIR,
    "Large model": large_model.WORK,
    "Exact jumps": jumps.EXACT_PATHS,
    "Particle filter": jumps.FILTER,
    "London": works.Work([0.003], {"epiuq": outbreaks.london_epiuq, "pypomp": outbreaks.london_pypomp}),
    "Sobol indices": works.SOBOL,
    "Spain posterior": works.POSTERIOR,
    "24 unknowns": many_unknowns.WORK,
}


def peak_megabytes():
    """On Linux, getrusage would report the parent's peak if that is higher."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def has_settled(repeats):
    """Whether enough repeats were near the best. epiuq compiles its loops only after some seconds of work."""
    best = min(repeats, default=0.0)
    return sum(seconds for seconds in repeats if seconds < 2 * best) > SETTLED_SECONDS


def measure(section, name, variant, calls):
    """In the child: time the first call and, unless `calls` is "first", the fastest later one."""
    if section == "peers":
        run = WORKS[name].contenders[variant]()
    else:
        from scaling import SCALING

        run = SCALING[name](int(variant))
    started = time.perf_counter()
    answer = run()
    first = time.perf_counter() - started
    repeats = []
    while calls != "first" and not hasattr(run, "is_timed_once") and not has_settled(repeats):
        repeats.append(timeit.timeit(run, "gc.enable()", number=1, globals={"gc": gc}))
    found = {"first": first, "warm": min(repeats, default=first), "peak": peak_megabytes()}
    if hasattr(run, "error"):
        found["error"] = run.error()
    print(json.dumps(found | {"answer": answer if section == "peers" else None}))


class Unfinished(Exception):
    """A measurement's process gave no result. The message says why."""


def child(*arguments, cache=None, limit=None):
    """Measure in a process of its own, which may take `limit` seconds."""
    caches = {
        "EPIUQ_CACHE": cache,
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, __file__, "--measure", *map(str, arguments)]
    environment = os.environ | (caches if cache else {})
    with psutil.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        try:
            printed, _ = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            for own in (*process.children(recursive=True), process):
                own.kill()
            raise Unfinished(f"not finished in {limit} s") from None
    if (code := process.returncode) != 0:
        raise Unfinished(f"crashed, with {signal.Signals(-code).name if code < 0 else f'exit code {code}'}")
    return json.loads(printed.splitlines()[-1])


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else cell for cell in cells) + " |",
        flush=True,
    )


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def compare(name):
    work = WORKS[name]
    heading(name, "", "error", "warm s", "first call s", "first call, cached s", "peak MB", "cost ÷ epiuq's")
    reference = work.exact() if work.exact else None
    own_cost = None
    for label in work.contenders:
        with tempfile.TemporaryDirectory() as cache:
            try:
                cold = child("peers", name, label, "all", cache=cache, limit=work.limit)
            except Unfinished as reason:
                row(label, "", str(reason), "", "", "", "")
                if reference is None or own_cost is None:
                    sys.exit(f"{label} is what the others are compared with")
                continue
            is_worth_it = any(os.scandir(cache)) and cold["first"] < 25
            cached = child("peers", name, label, "first", cache=cache)["first"] if is_worth_it else ""
        answer, effective = np.split(cold["answer"], [len(work.tolerances)])
        reference = answer if reference is None else reference
        gaps = abs(answer / reference - 1)
        if (gaps > work.tolerances).any():
            sys.exit(f"{label} disagrees: {answer} against {reference}")
        error = cold.get("error", gaps.max() if work.exact else None)
        cost = cold["warm"] / effective.prod()  # a sampler's cost is per effective draw
        own_cost = own_cost or cost
        label += f", {1 / cost:,.3g} effective draws/s" if effective.size else ""
        times = cold["warm"], cold["first"], cached
        row(
            label,
            "sampled" if error is None else f"{error:.0e}",
            *times,
            f"{cold['peak']:,.0f}",
            f"{cost / own_cost:,.1f}",
        )


def waiting():
    def seconds(*arguments):
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as cache:
            environment = os.environ | {"EPIUQ_CACHE": cache}
            subprocess.run(
                [sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment
            )
        return time.perf_counter() - started

    heading("Start-up, with the interpreter's own and an empty cache", "command", "s", "÷ the first")
    commands = [
        "import sympy, scipy.stats, xarray",
        "import epiuq",
        "from epiuq import Model, monte_carlo",
        "from epiuq import *",
        "import epiuq as eq; eq.Model, eq.solve",
        "import epiuq as eq; eq.solve(eq.load_model('valencia_children'), range(573))",
    ]
    runs = {f"`{text}`": ("-c", text) for text in commands} | {"`epiuq --help`": ("-m", "epiuq", "--help")}
    times = {label: min(seconds(*arguments) for _ in range(5)) for label, arguments in runs.items()}
    for label, taken in times.items():
        row(label, taken, f"{taken / next(iter(times.values())):.2f}")


def particle_posteriors():
    heading(
        "Particle MCMC with the defaults", "", "seed", "s", "converged", "particles", "least effective draws"
    )
    for name in outbreaks.POSTERIORS:
        for seed in (1, 2, 3):
            seconds, post = outbreaks.timed_posterior(name, seed)
            effective = post.summary()[["ess_bulk", "ess_tail"]].min(axis=None)
            row(
                name,
                str(seed),
                seconds,
                "yes" if post.converged else "no",
                str(post.particles),
                f"{effective:,.0f}",
            )


def scaling():
    from scaling import SCALING

    heading("Ten times the size", "usual size", "s", "s at 10×", "ratio", "peak MB", "peak MB at 10×")
    for name in SCALING:
        usual, large = (child("scaling", name, factor, "all") for factor in (1, 10))
        peaks = (f"{run['peak']:,.0f}" for run in (usual, large))
        row(name, usual["warm"], large["warm"], f"{large['warm'] / usual['warm']:.1f}", *peaks)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        sections = {name: functools.partial(compare, name) for name in WORKS}
        sections |= {"Particle MCMC": particle_posteriors, "waiting": waiting, "scaling": scaling}
        for name in sys.argv[1:] or sections:
            sections[name]()
