"""A failed write loses nothing. A limit on the size of files stands in for a full disk."""

import contextlib
import resource
import stat

import epiuq as eq
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from epiuq.survey.report.page import write_report
from scipy import stats

DECAY = eq.Model({"x": "-k*x"}, {"k": 0.2}, {"x": 1})


@contextlib.contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("kind", ["forecast", "posterior"])
def test_a_result_that_does_not_fit_can_be_saved_later(kind, tmp_path):
    random = {"k": stats.uniform(0.1, 0.2)}
    if kind == "forecast":
        result = eq.monte_carlo(DECAY, np.arange(200), random, 100, 1)
    else:
        result = eq.posterior(
            DECAY, pd.DataFrame({"x": [0.8, 0.7]}, [1, 2]), random, eq.errors.Normal(0.1), seed=1
        )
    path = tmp_path / "result.nc"
    path.write_bytes(b"earlier")
    with pytest.raises(OSError, match="result.nc"), files_of_at_most(3000):
        result.to_netcdf(path)
    assert contents(tmp_path) == {"result.nc": b"earlier"}
    result.to_netcdf(path)
    with xr.open_datatree(path) as stored:
        assert "k" in stored["posterior"] if kind == "posterior" else "x" in stored


def test_a_report_is_replaced_whole_or_not_at_all(tmp_path):
    earlier = {
        "forecast.csv": b"1",
        "figures/your_survey_ranking_2.png": b"2",
        "all_series.csv": b"3",
        "report.html": b"4",
    }
    write_report(tmp_path, earlier)
    (tmp_path / "figures" / "mine.png").write_bytes(b"5")
    later = {"forecast.csv": b"6", "report.html": b"7" * 5000}
    with pytest.raises(OSError, match="report.html"), files_of_at_most(3000):
        write_report(tmp_path, later)
    assert contents(tmp_path) == earlier | {"figures/mine.png": b"5"}
    write_report(tmp_path, later)
    assert contents(tmp_path) == later | {"figures/mine.png": b"5"}


def test_saving_keeps_a_link_and_the_permissions(tmp_path):
    target, link = tmp_path / "model.toml", tmp_path / "link.toml"
    target.touch(0o600)
    link.symlink_to(target)
    DECAY.save(link)
    assert link.is_symlink() and eq.load_model(target).parameters == {"k": 0.2}
    assert stat.S_IMODE(target.stat().st_mode) == 0o600
