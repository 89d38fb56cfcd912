"""Paths to best beams for the bundled site, against DeepMIMO and a dense search."""

import contextlib
import io
import tempfile
from pathlib import Path

import deepmimo
import numpy as np

import beamsim
from _measure import compare, timed
from beamsim_datasets import load_site, save_site

site = load_site("etoile")
site = site[site.covered]
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
    save_site(site, Path(folder) / "etoile")
    deepmimo.config.set("scenarios_folder", folder)
    scenario = deepmimo.load("etoile")

parameters = deepmimo.ChannelParameters()
parameters.bs_antenna.shape = np.array([20, 10])
# DeepMIMO numbers elements along y first.
weights = beamsim.LinkConfig().link().tx.weights().reshape(-1, 20, 10).transpose(2, 1, 0)
weights = weights.reshape(200, -1).conj().astype(np.complex64)


def dense_search() -> np.ndarray:
    channels = scenario.compute_channels(parameters).reshape(len(site), 200)
    return np.concatenate([np.abs(h @ weights).argmax(1) for h in np.array_split(channels, 40)])


ours_s, labels = timed(lambda: beamsim.label(site), 5)
with contextlib.redirect_stderr(io.StringIO()):
    theirs_s, theirs = timed(dense_search, 2)
compare("Paths to best beams", ours_s, "DeepMIMO and a dense search", theirs_s)
loss_db = 10 * np.log10(labels.gains / labels.link.gains(site.paths, theirs[:, None])[:, 0])
print(
    f"  {np.sum(theirs != labels.beams)} of {len(site):,} labels differ. In double precision, "
    f"theirs lose {loss_db.min():.1g} to {loss_db.max():.1g} dB."
)
