"""Fitting the weights of visibility's evidence, leaving out one labelled receiver at a time."""

import numpy as np
from numpy.typing import NDArray

from ckm.anchor import visibility
from ckm.anchor.atlas import Atlas
from ckm.anchor.scenarios import EXACT

_TRAINING_RECEIVERS = 3000  # Ample for 18 coefficients.


def fit_visibility(atlas: Atlas) -> NDArray:
    """One row of coefficients for line of sight, and one for all other families."""
    sources, count = atlas.sources, atlas.tree.n
    if count < 2:
        return np.stack([visibility.PRIOR] * 2)
    rows = np.arange(0, count, -(-count // _TRAINING_RECEIVERS))
    positions = sources.positions_m[rows]
    found = atlas.candidates(
        positions, atlas.neighbours(positions, skip_nearest=True), EXACT.families
    )
    seen = (found.family[..., None] == atlas.families[rows, None, :]).any(axis=-1)
    audible = visibility.audible(found.amplitude, sources.floor_db[rows, None])[..., 0]
    # A path 40 dB under free space hardly ever decides a beam, and an inaudible one proves nothing.
    weight = (1 + sources.excess_db[found.path] / 40).clip(0.1) * np.where(seen, 1, audible)
    guesses = sources.guesses
    fits = [
        visibility.fit_coefficients(
            found.evidence[group].reshape(-1, len(visibility.PRIOR)),
            seen[group].repeat(guesses),
            weight[group].repeat(guesses) / guesses,
        )
        for group in (found.family == 0, found.family > 0)
    ]
    return np.stack(fits)
