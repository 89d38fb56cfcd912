"""The only way from a search to the truth: probes, which are measured and counted."""

import numpy as np
from numpy.typing import NDArray

from beamsim.measuring.sweeping import received_snr
from beamsim.measuring.truth import Labels, Truth
from ckm.radio.link import Link


class Radio:
    """Answers are levels in dB: signal plus noise, over the noise. Exact if `error_db` is None.

    `own_probes` (receivers,) counts those sent to one receiver, and `shared_probes` those that all
    hear at once. A `link` stands for other beams than the truth's own, which takes a site's paths.
    """

    def __init__(self, truth: Truth, error_db: float | None, rng: np.random.Generator) -> None:
        self._truth, self._error_db, self._rng = truth, error_db, rng
        self.own_probes, self.shared_probes = np.zeros(len(truth), int), 0

    def probe(self, beams: NDArray, link: Link | None = None) -> NDArray:
        """The levels of each receiver's own beams (receivers, k). A −1 is free, and gives −∞."""
        sent = beams >= 0
        if not sent.any():
            return np.full(beams.shape, -np.inf)
        self.own_probes += sent.sum(axis=1)
        return np.where(sent, self._measure(self._gains(beams * sent, link)), -np.inf)

    def broadcast(self, beams: NDArray, link: Link | None = None) -> NDArray:
        """The levels (receivers, k) of the same beams (k,) at every receiver."""
        self.shared_probes += len(beams)
        if link is not None and isinstance(self._truth, Labels) and len(beams) == link.size:
            return self._measure(link.sweep(self._truth.site.paths)[:, beams])
        return self._measure(self._gains(np.tile(beams, (len(self._truth), 1)), link))

    def _gains(self, beams: NDArray, link: Link | None) -> NDArray:
        if link is None:
            return self._truth.received(beams)
        assert isinstance(self._truth, Labels)
        return link.gains(self._truth.site.paths, beams)

    def _measure(self, gain: NDArray) -> NDArray:
        return level_db(gain, self._truth.budget_db, self._error_db, self._rng)


def level_db(
    gain: NDArray, budget_db: float, error_db: float | None, rng: np.random.Generator
) -> NDArray:
    """What a probe of a beam with this gain reads."""
    snr = 10 ** (budget_db / 10) * gain
    if error_db is None:
        return 10 / np.log(10) * np.log1p(snr)
    return 10 * np.log10(received_snr(snr, error_db, rng))
