"""Paths from swept powers. docs/beams.md explains the method."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base.errors import InputError
from ckm.link import LinkLike, as_link
from ckm.multipath import Multipath
from ckm.swept.lobes import LobeFitter, Reading
from ckm.swept.noise import SweepNoise, as_powers

_MOST_PATHS = 4
_DEPTH = 10**-2.5  # Paths 25 dB under the strongest beam hide among its sidelobes.
_SUSPECT = 2.0  # Standard deviations by which a beam must stand out to be looked at.
_FALSE_ALARM = 0.1  # A bound on the chance that noise passes for a path. It is about 3%.
_CHUNK_VALUES = 100_000


def fit_paths(powers: ArrayLike, swept: LinkLike) -> Multipath:
    """Estimate the paths that made each sweep.

    Parameters
    ----------
    powers : array (receivers, beams)
        Linear powers in any unit. NaN or 0 marks a beam that was not reported, and so was weaker
        than those that were. The noise floor and the error of a power are estimated from them.
    swept : Link or LinkConfig
        The beams that were swept.

    Returns
    -------
    Multipath
        Up to four paths per receiver, strongest first, and none for a sweep of noise alone. Gains
        are real, with |gain|² in the unit of `powers`. There are arrivals if the receiver's beams
        were swept. Of directions that the beams cannot tell apart, the one nearest the boresight is
        given: `survey_from_sweeps` chooses among them by position.

    Raises
    ------
    InputError
        If a power is negative, or the number of beams is not that of `swept`.

    Examples
    --------
    >>> from ckm import Link
    >>> from codebooks import Codebook, PlanarArray
    >>> swept = Link(Codebook(PlanarArray(16, 8), "dft", 1))
    >>> powers = swept.sweep(Multipath([[1.0]], [[1.8]], [[0.3]])) + 0.01
    >>> fit_paths(powers, swept).departure_azimuth_rad.round(2).tolist()
    [[0.3]]
    """
    values, swept = as_powers(powers), as_link(swept, "swept")
    if values.shape[1] != swept.size:
        raise InputError(
            f"`swept`: the sweeps have {values.shape[1]:,} beams, but {swept.name} has "
            f"{swept.size:,}. Give the `antennas` and the codebook that were swept."
        )
    noise = SweepNoise.of(values, swept)
    ends = [LobeFitter(swept.tx), *([LobeFitter(swept.rx)] if swept.steers_receiver else [])]
    step = max(1, _CHUNK_VALUES // swept.size)
    parts = np.split(values / noise.floor, range(step, len(values), step))
    pursuits = (_Pursuit(part, ends, noise.error_db) for part in parts)
    return Multipath.concatenate([each.paths(noise.floor) for each in pursuits]).strongest()


class _Pursuit:
    """Takes paths out of sweeps one by one, then fits each again beside the others.

    Powers are in units of the noise floor, and have one axis per end of the link.
    """

    def __init__(self, powers: NDArray, ends: list[LobeFitter], error_db: float) -> None:
        count = len(powers)
        self.ends, self.error_db = ends, error_db
        self.reported = np.isfinite(powers)
        weakest = powers.min(axis=1, keepdims=True, initial=np.inf, where=self.reported)
        self.powers = np.where(self.reported, powers, np.where(weakest < np.inf, weakest, 1))
        self.powers = self.powers.astype(np.float32)
        self.power = np.zeros((count, _MOST_PATHS))
        self.places = np.zeros((len(ends), count, _MOST_PATHS, 2), np.float32)
        self.spreads = np.zeros_like(self.places)
        self.parts = np.zeros((count, _MOST_PATHS, powers.shape[1]), np.float32)

    def paths(self, floor: float) -> Multipath:
        rows: NDArray = np.arange(len(self.powers))
        for path in range(_MOST_PATHS):
            rows = self._add(rows, path)
        for path in range(_MOST_PATHS):
            rows = np.flatnonzero(self.power[:, path])
            self._fit(rows, path, self.parts[rows, path].argmax(axis=1), again=True)
        directions = [
            end.directions(places.astype(float))
            for end, places in zip(self.ends, self.places, strict=True)
        ]
        return Multipath.from_vectors(np.sqrt(self.power * floor), *directions)

    def _add(self, rows: NDArray, path: int) -> NDArray:
        """Fit a path to the largest unexplained power. Return the rows where it is really there."""
        powers = self.powers[rows]
        most = 1 + np.sqrt(self.parts[rows]).sum(axis=1) ** 2  # Were all paths so far in phase.
        suspect = self.reported[rows] & (powers > most * 10 ** (_SUSPECT * self.error_db / 10))
        suspect &= powers > _DEPTH * powers.max(axis=1, keepdims=True)
        seeds = np.where(suspect, powers - most, 0).argmax(axis=1)
        rows, seeds = rows[suspect.any(axis=1)], seeds[suspect.any(axis=1)]
        evidence = self._fit(rows, path, seeds, again=False)
        real = evidence > 2 * np.log(powers.shape[1] / _FALSE_ALARM)  # χ² of 2 degrees, B tries.
        self.power[rows[~real], path] = self.parts[rows[~real], path] = 0
        return rows[real]

    def _fit(self, rows: NDArray, path: int, seeds: NDArray, *, again: bool) -> NDArray:
        """Fit each end along the beams that share the seed's beam at the other end."""
        evidence: NDArray = np.zeros(len(rows))
        shape: NDArray = np.ones((len(rows), 1), np.float32)
        if not len(rows):
            return evidence
        others = np.delete(self.parts[rows], path, axis=1).sum(axis=1)
        stride = self.powers.shape[1]
        for i, end in enumerate(self.ends):
            stride //= end.beams.size
            own = seeds // stride % end.beams.size
            line = seeds[:, None] + stride * (np.arange(end.beams.size) - own[:, None])
            reading = Reading(
                self.powers[rows[:, None], line],
                self.reported[rows[:, None], line],
                np.take_along_axis(others, line, axis=1),
                self.error_db,
            )
            start = (self.places[i, rows, path], self.spreads[i, rows, path])
            lobe = end.refine(reading, *start) if again else end.find(reading, own)
            self.places[i, rows, path], self.spreads[i, rows, path] = lobe.place, lobe.spread
            gains = end.expected_gains(lobe)
            if i == 0:
                power, evidence = lobe.power, lobe.evidence
            else:  # The first end's power includes this end's gain in the seed's beam.
                power = power / gains[np.arange(len(rows)), own].clip(0.1 * gains.max(axis=1))
            shape = (shape[:, :, None] * gains[:, None, :]).reshape(len(rows), -1)
        self.power[rows, path], self.parts[rows, path] = power, power[:, None] * shape
        return evidence
