"""`make bench`. Every measurement has a process of its own. Name sections to run only those."""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from works import WORKS


def peak_megabytes():
    """On Linux, getrusage would report the parent's peak if that is higher."""
    if (status := Path("/proc/self/status")).exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(section, name, variant, repeats):
    """In the child: time the first call and the fastest later one."""
    if section == "peers":
        run = WORKS[name][1][variant]()
    else:
        from scaling import SCALING

        run = SCALING[name](int(variant))
    timings = []
    for _ in range(1 + int(repeats)):
        wall, busy = time.perf_counter(), time.process_time()
        answer = run()
        timings.append((time.perf_counter() - wall, time.process_time() - busy))
        if len(timings) > 1 and sum(wall for wall, _ in timings[1:]) > 5:
            break
    warm, busy = min(timings[1:] or timings)
    peak = peak_megabytes()
    found = {"first": timings[0][0], "warm": warm, "threads": busy / warm, "peak": peak}
    print(json.dumps(found | {"answer": answer if section == "peers" else None}))


def child(*arguments, cache=None):
    caches = {
        "EPIUQ_CACHE": cache,
        "JAX_COMPILATION_CACHE_DIR": cache,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, __file__, "--measure", *map(str, arguments)]
    return json.loads(
        subprocess.check_output(command, env=os.environ | (caches if cache else {})).splitlines()[-1]
    )


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else cell for cell in cells) + " |",
        flush=True,
    )


def heading(title, *columns):
    print(f"\n{title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def peers():
    for name, (tolerances, contenders) in WORKS.items():
        heading(
            name,
            "",
            "warm s",
            "first call s",
            "first call, cached s",
            "peak MB",
            "busy threads",
            "cost ÷ epiuq's",
        )
        reference = None
        for label in contenders:
            with tempfile.TemporaryDirectory() as cache:
                cold = child("peers", name, label, 40, cache=cache)
                cached = (
                    child("peers", name, label, 0, cache=cache)["first"]
                    if any(os.scandir(cache))
                    else "no cache"
                )
            answer, effective = np.split(cold["answer"], [len(tolerances)])
            cost = cold["warm"] / effective.prod()  # a sampler's cost is per effective draw
            reference = reference or (answer, cost)
            if (abs(answer / reference[0] - 1) > tolerances).any():
                sys.exit(f"{label} disagrees: {answer} against {reference[0]}")
            label += f", {1 / cost:,.0f} effective draws/s" if effective.size else ""
            ratio = f"{cost / reference[1]:,.1f}"
            row(
                label,
                cold["warm"],
                cold["first"],
                cached,
                f"{cold['peak']:,.0f}",
                f"{cold['threads']:.1f}",
                ratio,
            )


def floors():
    from floors import FLOORS

    heading("Distance from the arithmetic floor", "kernel", "time ÷ floor")
    for name, ratio in FLOORS.items():
        row(name, f"{ratio():.1f}")


def waiting():
    def seconds(*arguments):
        started = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - started

    heading("Start-up, with the interpreter's own", "command", "s", "÷ the first")
    commands = [
        "import sympy, scipy.stats, xarray",
        "import epiuq",
        "from epiuq import Model, monte_carlo",
        "from epiuq import *",
    ]
    runs = {f"`{text}`": ("-c", text) for text in commands} | {"`epiuq --help`": ("-m", "epiuq", "--help")}
    times = {label: min(seconds(*arguments) for _ in range(5)) for label, arguments in runs.items()}
    for label, taken in times.items():
        row(label, taken, f"{taken / next(iter(times.values())):.2f}")


def scaling():
    from scaling import SCALING

    heading("Ten times the size", "usual size", "s", "s at 10×", "ratio", "peak MB", "peak MB at 10×")
    for name in SCALING:
        usual, large = (child("scaling", name, factor, 2) for factor in (1, 10))
        peaks = (f"{run['peak']:,.0f}" for run in (usual, large))
        row(name, usual["warm"], large["warm"], f"{large['warm'] / usual['warm']:.1f}", *peaks)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        sections = {section.__name__: section for section in (peers, floors, waiting, scaling)}
        for name in sys.argv[1:] or sections:
            sections[name]()
