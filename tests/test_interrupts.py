"""An interrupt ends any work and its threads, and long work shows its progress."""

import json
import signal
import subprocess
import sys
import time

import nbformat
import psutil
import pytest

# The work would take hours, so the generous limits below only tell stopping from going on.
SCRIPT = """
import _thread, json, signal, threading, time
signal.signal(signal.SIGINT, signal.default_int_handler)
import epiuq as eq, pandas as pd
from scipy import stats
from epiuq import progress
progress.is_watched = lambda: True
spring = eq.Model({"x": "v", "v": "-k*x"}, {"k": 1}, {"x": 1, "v": 0}, signed=["x", "v"])
waves = eq.Model({"x": " + ".join(f"sin({n}*t + x)" for n in range(1, 400))}, {}, {"x": 0}, signed=["x"])
noisy = spring.with_noise({"W": {"v": 0.1}})
crowd = eq.Model.from_flows([eq.Flow(None, "x", 1000), eq.Flow("x", None, "k*x")], {"k": 1}, {"x": 1000})
data = pd.DataFrame({"x": [0.5, -0.4, 0.1]}, [1000, 2000, 3000])
inference = spring, data, {"k": stats.norm(1, 1e-4)}, eq.errors.Normal(0.1)
interrupted = []
threading.Timer(4, lambda: (interrupted.append(time.monotonic()), _thread.interrupt_main())).start()
try:
    while True:
        WORK
except KeyboardInterrupt:
    for thread in threading.enumerate()[1:]:
        if not thread.daemon:
            thread.join(20)
    before = time.process_time()
    time.sleep(0.5)
    print(json.dumps({"delay": time.monotonic() - interrupted[0] - 0.5, "busy": time.process_time() - before}))
"""
WORKS = {
    "solve": "eq.solve(waves, [1e5])",
    "paths": "eq.monte_carlo(noisy, [900], samples=10**6, dt=1e-4)",
    "fit": 'eq.fit(spring, data.set_axis([1e4, 2e4, 3e4]), {"k": (0.9, 1.1)}, starts=500)',
    "adaptive": "eq.posterior(*inference, draws=10**6)",
    "particles": "eq.log_likelihood(noisy, data.set_axis([100, 200, 900]), inference[3], particles=10**5, dt=1e-3)",
    "jumps": "eq.posterior(crowd, data.abs(), {'k': stats.norm(1, 1e-4)}, eq.errors.Normal(1e4), jumps=True, dt=0.01)",
    "nuts": 'eq.posterior(*inference, draws=10**6, sampler="nuts")',
}


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKS)
def test_an_interrupt_of_the_main_thread_stops_the_work(name):
    script = SCRIPT.replace("WORK", WORKS[name])
    ended = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120)
    report = json.loads(ended.stdout)
    assert report["delay"] < 15 and report["busy"] < 0.25


@pytest.mark.slow
def test_progress_shows_before_any_task_ends(monkeypatch, capsys):
    from epiuq import parallel, progress

    def task(_):
        parallel.progress_reporter()(0.4)
        shown = ""
        for _ in range(600):
            if "sampling:  40%" in (shown := shown + capsys.readouterr().err):
                return True
            time.sleep(0.05)
        return False

    monkeypatch.setattr(progress, "is_watched", lambda: True)
    with progress.progress("compiling"):
        assert list(parallel.run_tasks(task, [0], None, "sampling")) == [True]


@pytest.mark.slow
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_an_interrupt_stops_reproduce_and_its_kernels(jobs, tmp_path):
    for name in "abc":
        code = f"open({str(tmp_path / name)!r}, 'w').close()\nwhile True: pass"
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
        notebook.metadata.language_info = {"name": "python"}
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    command = [sys.executable, "-m", "epiuq", "reproduce", "a.ipynb", "b.ipynb", "c.ipynb", "--out", "out"]
    with psutil.Popen(
        [*command, "--jobs", jobs],
        cwd=tmp_path,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not (tmp_path / "a").exists():
            assert process.poll() is None
            time.sleep(0.1)
        kernels = process.children()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert not any(kernel.is_running() for kernel in kernels)
    assert not (tmp_path / "c").exists() and not (tmp_path / "out").exists()
