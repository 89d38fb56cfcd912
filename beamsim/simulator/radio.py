"""The radio: the only way in which a search or a tracker learns of the truth.

A probe reads signal plus noise, in dB over the noise, as a mean over the tones of a reference
signal (`beamsim.measurement.instruments.received_snr`). It has a Gaussian error of its own, and one
that it shares with the receiver's other probes.
"""

import numpy as np
from numpy.typing import NDArray

from beamsim.alignment.interface import level_db
from beamsim.config.probing import Probing
from beamsim.simulator.channels import Channels
from ckm.radio.link import Link


class SimulatedRadio:
    """The `Radio` between one cell and some receivers, which counts the probes.

    Parameters
    ----------
    channels : Channels
    error_db : float or None
        The standard deviation of a probe's own error. With None, probes are exact.
    rng : numpy.random.Generator
    common_db : array (receivers, 1) or float
        The error that each receiver's probes share.
    as_recorded : bool
        Whether the channels are readings already, to which neither noise nor errors are added.

    Attributes
    ----------
    own_probes : array (receivers,)
        Those that were sent to one receiver.
    shared_probes : int
        Those that all heard at once.
    """

    def __init__(
        self,
        channels: Channels,
        error_db: float | None,
        rng: np.random.Generator,
        common_db: NDArray | float = 0.0,
        *,
        as_recorded: bool = False,
    ) -> None:
        self._channels, self._as_recorded = channels, as_recorded
        self._error_db, self._common_db, self._rng = error_db, common_db, rng
        self.own_probes = np.zeros(len(channels), int)
        self.shared_probes = 0

    @staticmethod
    def under(probing: Probing, channels: Channels, rng: np.random.Generator) -> "SimulatedRadio":
        """With the errors of these options."""
        own_db, common_db = probing.errors_db
        drawn_db = rng.normal(0, common_db, (len(channels), 1)) if common_db else 0.0
        return SimulatedRadio(channels, own_db, rng, drawn_db)

    def probe(self, beams: NDArray, link: Link | None = None) -> NDArray:
        sent = beams >= 0
        if not sent.any():
            return np.full(beams.shape, -np.inf)
        self.own_probes += sent.sum(axis=1)
        return np.where(sent, self.read(self._channels.received(beams * sent, link)), -np.inf)

    def broadcast(self, beams: NDArray, link: Link | None = None) -> NDArray:
        self.shared_probes += len(beams)
        return self.read(self._channels.received(beams, link))

    def read(self, gains: NDArray) -> NDArray:
        """The levels (receivers, k) of beams with these true gains."""
        budget_db = self._channels.budget_db
        if self._as_recorded:
            return 10 * np.log10(10 ** (budget_db / 10) * gains + 1e-12)
        return level_db(gains, budget_db, self._error_db, self._rng) + self._common_db
