"""Labels on 512 tones against DeepMIMO and a dense search, and how their cost grows."""

import contextlib
import io
import tempfile
import tracemalloc
from pathlib import Path

import deepmimo
import numpy as np

import beamsim
from _measure import compare, timed

TONES, BANDWIDTH_HZ = 512, 100e6  # A symbol lasts 5 µs, so that DeepMIMO drops no path.

whole = beamsim.load_site("etoile")
site = whole[whole.covered][::100]
with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
    beamsim.save_site(site, Path(folder) / "etoile")
    site = beamsim.load_site(Path(folder) / "etoile")  # Both sides get the same rounded paths.
    deepmimo.config.set("scenarios_folder", folder)
    scenario = deepmimo.load("etoile")

# DeepMIMO's tones start at the carrier, so our centred ones are moved up by half of the band.
site.paths.gain[:] *= np.exp(-1j * np.pi * BANDWIDTH_HZ * site.paths.delay_s)
config = beamsim.LinkConfig(subcarriers=TONES, bandwidth_hz=BANDWIDTH_HZ)
parameters = deepmimo.ChannelParameters()
parameters.bs_antenna.shape = np.array([20, 10])
parameters.ofdm.subcarriers, parameters.ofdm.bandwidth = TONES, BANDWIDTH_HZ
parameters.ofdm.selected_subcarriers = np.arange(TONES)
# DeepMIMO numbers elements along y first.
weights = config.link().tx.weights().reshape(-1, 20, 10).transpose(0, 2, 1)
weights = weights.reshape(-1, 200).conj().astype(np.complex64)


def dense_search() -> np.ndarray:
    channels = scenario.compute_channels(parameters)[:, 0]
    return np.array([(np.abs(weights @ h) ** 2).mean(axis=1).argmax() for h in channels])


ours_s, labels = timed(lambda: beamsim.label(site, config), 5)
with contextlib.redirect_stderr(io.StringIO()):
    theirs_s, theirs = timed(dense_search)
compare(f"Best beams on {TONES} tones", ours_s, "DeepMIMO and a dense search", theirs_s)
print(f"  {np.sum(theirs != labels.beams)} of {len(site):,} labels differ.")

for tones in (1, 64, 4096):
    band = beamsim.LinkConfig(subcarriers=tones, bandwidth_hz=BANDWIDTH_HZ)
    tracemalloc.start()
    seconds, _ = timed(lambda band=band: beamsim.label(whole, band))
    peak_gb = tracemalloc.get_traced_memory()[1] / 1e9
    print(f"The whole site on {tones} tones: {seconds:.1f} s, {peak_gb:.2f} GB.")
    tracemalloc.stop()

cells = beamsim.load_site("etoile-cells")
run = beamsim.RunConfig(schemes="ckm", ckm="anchor", trials=3)
one_s = np.mean([timed(lambda own=own: beamsim.run(own, run), 2)[0] for own in cells.values()])
all_s, _ = timed(lambda: beamsim.run(cells, run), 2)
print(f"A run on {len(cells)} cells takes {all_s / one_s:.1f} times as long as on one.")
