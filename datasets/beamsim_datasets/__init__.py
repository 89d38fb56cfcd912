"""Data in and out: sites, measured logs and tables, the ray tracer, and the bundled city."""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
