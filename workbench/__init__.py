"""Fast estimators and reproducible simulation studies for longitudinal data.

The public interface is the names of `__init__.pyi`. Each loads on first use, so importing is instant.
"""

import lazy_loader

__version__ = "0.1.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
