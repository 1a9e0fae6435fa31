"""Writing results as NetCDF."""

import io
from pathlib import Path

import xarray as xr

from epiuq.writing import write_whole


def write_netcdf(content: xr.Dataset | xr.DataTree, path: str | Path) -> None:
    # In memory first, since HDF5 crashes the interpreter if one of its own writes fails.
    draft = io.BytesIO()
    content.to_netcdf(draft, engine="h5netcdf")
    write_whole(Path(path), draft.getvalue())
