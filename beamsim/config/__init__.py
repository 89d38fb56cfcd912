"""Every option, with its default and its check. Importing these needs no NumPy."""

from beamsim.config.fit import ALL_SCHEMES, REFERENCES, FitConfig, scheme_names
from beamsim.config.link import LinkConfig
from beamsim.config.run import RunConfig

__all__ = [
    "ALL_SCHEMES",
    "REFERENCES",
    "FitConfig",
    "LinkConfig",
    "RunConfig",
    "scheme_names",
]
