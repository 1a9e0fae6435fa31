"""Write a compartmental model once; get every way of treating its uncertainty from that one declaration.

The public names are listed in `__init__.pyi`. They load on first use, so `import epiuq` is immediate.
"""

import lazy_loader

__version__ = "0.4.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
