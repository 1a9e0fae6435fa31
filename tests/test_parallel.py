import contextlib
import multiprocessing
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import distributed
import epiuq as eq
import pandas as pd
import pytest
from epiuq.cli import main
from scipy import stats


def simulate(executor=None, **options):
    model = eq.load_model("valencia_children").perturb("beta", 0.01)
    options = {"samples": 2000, "seed": 1, "dt": 0.1, "executor": executor} | options
    return eq.monte_carlo(model, [100, 572], {"L0": stats.uniform(0.1, 0.2)}, **options).to_dataframe()


@pytest.fixture
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=2, processes=True, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_processes_give_the_same_result():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert simulate(pool).equals(simulate())
        assert simulate(pool, keep_paths=False).equals(simulate(keep_paths=False))


class DiesAtItsFirstTask(distributed.WorkerPlugin):
    """The first worker to start a task leaves a file and dies, so its task is lost for certain."""

    def __init__(self, marker):
        self.marker = marker

    def transition(self, key, start, finish, **_):
        if finish == "executing":
            with contextlib.suppress(FileExistsError):
                self.marker.touch(exist_ok=False)
                os._exit(1)


def kill_a_busy_worker(client, folder):
    client.register_plugin(DiesAtItsFirstTask(folder / "killed"))
    return folder / "killed"


@pytest.mark.slow
def test_dask_gives_the_same_result_when_a_worker_is_lost(client, tmp_path):
    assert simulate(client).equals(simulate())
    killed = kill_a_busy_worker(client, tmp_path)
    result = simulate(client, samples=10_000)
    assert killed.exists()
    assert result.equals(simulate(samples=10_000))


@pytest.mark.slow
def test_dask_runs_chains_and_backtests_to_the_same_result(client, tmp_path, capsys):
    data = eq.read_table(eq.bundled("data", "surveys", "spain_adults.csv"), origin=1987)[["S", "O"]]
    problem = (
        eq.load_model("spain_adults"),
        data,
        {"beta": stats.uniform(0, 1)},
        eq.errors.Normal(0.03),
        500,
        1,
    )
    assert eq.posterior(*problem, executor=client).draws.equals(eq.posterior(*problem).draws)

    spain = eq.read_survey(eq.bundled("data", "surveys", "spain_prevalence.csv"))
    regions = pd.concat({"A": spain[:8], "B": spain[5:], "C": spain[3:11]}, names=["region", "year"])
    regions.rename(columns={"overweight": "pre-obese"}).to_csv(path := tmp_path / "regions.csv")
    command = ["backtest", str(path), "--method", "epiuq", "--detail"]
    assert main(command) == 0
    alone, killed = capsys.readouterr().out, kill_a_busy_worker(client, tmp_path)
    assert main([*command, "--scheduler", client.scheduler.address]) == 0
    assert killed.exists() and capsys.readouterr().out == alone


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*not converged")
def test_dask_runs_particle_chains_to_the_same_result(client):
    model = eq.Model.from_flows([eq.Flow("x", None, "k*x")], {"k": 0.5}, {"x": 30}).perturb("k", 0.1)
    problem = model, pd.DataFrame({"x": [19, 10]}, [1, 2]), {"k": stats.expon()}, eq.errors.Poisson(), 50, 1
    options = {"chains": 2, "thin": 2, "jumps": True, "dt": 0.5}
    assert eq.posterior(*problem, **options, executor=client).draws.equals(
        eq.posterior(*problem, **options).draws
    )


def test_work_in_threads_leaves_the_warning_filters_alone(monkeypatch):
    entered_by = []
    enter = warnings.catch_warnings.__enter__

    def recorded(self):
        entered_by.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", recorded)
    stiff = eq.Model({"x": "k*(1 - x)"}, {"k": 1}, {"x": 0})
    eq.monte_carlo(stiff, [10], {"k": stats.loguniform(1e5, 1e7)}, 100, seed=1)
    eq.galerkin(stiff, [1], {"k": stats.lognorm(0.1)})
    with warnings.catch_warnings():
        assert [name for name in entered_by if name.startswith(("epiuq", "test"))] == [__name__]
