"""Prediction-powered inference on any data: schemes, folds, losses, solvers and λ.

"The paper" is Sifaou and Simeone, arXiv:2405.15415, whose sections and algorithms are cited here.
Start with `schemes`.
"""

import lazy_loader

# The public names are listed in __init__.pyi and imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
