"""Every option, with its default and its check. Importing these needs no NumPy.

The options come in groups, such as `LinkConfig`, `MapOptions` and `Probing`, and each is declared
once. The public `FitConfig`, `RunConfig` and `TrackConfig` are composed of them. A function inside
takes only the group that it uses, which `options_of` cuts out.
"""

from beamsim.config.link import LinkConfig
from beamsim.config.run import RunConfig
from beamsim.config.training import FitConfig

__all__ = ["FitConfig", "LinkConfig", "RunConfig"]
