"""Beam alignment from positions: labels, maps, selectors, searches, trials and reports.

This one import serves a whole task:

>>> import beamsim
>>> site = beamsim.load_site("etoile")
>>> trained = beamsim.train_map(site[::400], "anchor")
>>> trained.beams(site[0].positions_m, beamsim.LinkConfig(antennas="8x4"), top=2).shape
(1, 2)
"""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
