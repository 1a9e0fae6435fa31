import warnings

import matplotlib
import pytest
from hypothesis import Phase, settings

matplotlib.use("agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ's first import of a day writes a file, and fails if two workers do so at once."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):  # it announces its next version
        import arviz  # noqa: F401


@pytest.fixture(scope="session")
def sir():
    import epiuq as eq

    return eq.Model(
        equations={"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
        parameters={"beta": 1.7, "gamma": 0.5, "N": 763, "I0": 1},
        initial={"S": "N - I0", "I": "I0"},
        outputs={"R": "N - S - I"},
    )


@pytest.fixture(autouse=True)
def _docstring_names(request, doctest_namespace, sir):
    """Examples in docstrings may use the usual imports, the README's model `sir`, its data and a folder."""
    import epiuq as eq
    import matplotlib.pyplot as plt
    import numpy as np
    import pandas as pd
    import xarray as xr
    from scipy import stats

    if isinstance(request.node, pytest.DoctestItem):
        in_bed = pd.DataFrame({"I": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128]}, index=range(1, 11))
        doctest_namespace.update(eq=eq, np=np, pd=pd, stats=stats, xr=xr)
        doctest_namespace.update(sir=sir, in_bed=in_bed, folder=request.getfixturevalue("tmp_path"))
    yield
    plt.close("all")
