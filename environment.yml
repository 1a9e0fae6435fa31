name: epiuq
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - arviz-stats>=0.8
  - charset-normalizer>=3.3
  - distributed>=2024.8
  - hypothesis
  - ipykernel>=6.29
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib>=3.9
  - mypy
  - mpmath>=1.3
  - nbconvert>=7.16
  - nbval>=0.11
  - numba>=0.61
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2
  - papermill>=2.6
  - platformdirs>=4
  - psutil>=5.9
  - pytest
  - pytest-xdist
  - ruff
  - scipy>=1.15
  - seaborn>=0.13
  - sympy>=1.13
  - tqdm>=4.66
  - xarray>=2024.11
  - pip
  - pip:
      # From PyPI, because conda names these differently.
      - build
      - playwright
      - --editable .
