"""Other people's data and libraries, as oracles."""

import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from beamsim import InputError

SHARED = Path(__file__).parents[3] / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="the public data sets are absent")
PAPER_SITE = SHARED / "insite-paper-site" / "paths_dense_rxs.p2m"


def sionna():
    from beamsim_datasets.raytracing.sionna_scene import import_sionna

    try:
        with warnings.catch_warnings(action="ignore"):
            return import_sionna()
    except InputError as error:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(error))


def deepmimo_channels(folder, tx, rx=(1, 1)):
    """DeepMIMO's narrowband channels (receivers, N_tx, N_rx), in our order of elements."""
    assert folder.is_dir()  # For a missing folder, DeepMIMO offers a download.
    with warnings.catch_warnings(action="ignore"):
        import deepmimo

        deepmimo.config.set("scenarios_folder", str(folder.parent))
        parameters = deepmimo.ChannelParameters()
        parameters.bs_antenna.shape, parameters.ue_antenna.shape = np.array(tx), np.array(rx)
        parameters.freq_domain = False
        theirs = deepmimo.load(folder.name).compute_channels(parameters).sum(axis=-1)
    grid = theirs.reshape(len(theirs), rx[1], rx[0], tx[1], tx[0])
    return grid.transpose(0, 4, 3, 2, 1).reshape(len(theirs), np.prod(tx), np.prod(rx))
