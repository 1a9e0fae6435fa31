"""Writing results as NetCDF."""

import tempfile
from pathlib import Path

import xarray as xr

from epiuq.resources import write_whole


def write_netcdf(content: xr.Dataset | xr.DataTree, path: str | Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "draft.nc")
        content.to_netcdf(draft, engine="h5netcdf")
        write_whole(Path(path), draft.read_bytes())
