"""The anchor map: a channel knowledge map that is built on geometry.

A reflected path comes from a fixed mirror image of the base station, called a virtual anchor, as in
multipath-assisted positioning (Witrisal et al., IEEE Signal Processing Magazine 33, 2016). Once a
path's anchor is known, geometry gives its direction, delay and gain at any other position. What
remains to be learnt is whether the path is blocked there.

A label is a surveyed position with the paths that were measured there. A forecast is the map's
predictive distribution, and each of its scenarios is one draw of which paths are blocked.

Fitting has two steps.

1. Find each labelled path's anchor. Exact labels give it in closed form (`ckm.radio.unfolding`).
   Noisy labels give only a posterior, represented by a few equally likely samples (`inference`).
2. Compare the labels with any twin or street map (`surroundings`). They correct the street map's
   heights and walls (`ckm.buildings.inference`).

Answering at a position has three.

1. The nearby labels, the twin and the walls each propose candidate paths (`sources`).
2. One learnt model gives each candidate its chance, from all their evidence (`visibility`).
3. The likeliest become scenarios, in which candidates that leave alike exclude each other
   (`scenarios`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from beamsim.base.errors import InputError
from beamsim.base.streams import Stream
from beamsim.base.threads import for_each
from ckm.anchor.anchors import VirtualAnchors
from ckm.anchor.inference import NO_ERRORS, infer_hypotheses
from ckm.anchor.labels import LabelIndex
from ckm.anchor.posterior import AnchorPosterior
from ckm.anchor.scenarios import scenarios
from ckm.anchor.sources import Aligned, PathSources
from ckm.anchor.surroundings import (
    USUAL_CARRIER_HZ,
    Network,
    Surroundings,
    compare_buildings,
    compare_twin,
)
from ckm.anchor.twin_paths import TwinPaths
from ckm.anchor.updating import as_hypotheses, with_new_labels
from ckm.anchor.wall_paths import WallPaths
from ckm.buildings.estimate import Agreement, TownEstimate
from ckm.buildings.footprints import Footprints
from ckm.maps.azimuth_bias import without_azimuth_bias
from ckm.maps.corrected import CorrectedMap
from ckm.maps.interface import joined_labels
from ckm.radio.accuracy import Accuracy
from ckm.radio.changes import Revision
from ckm.radio.forecast import Detail, Forecast, mix
from ckm.radio.survey import Survey, with_positions, without_guesses
from ckm.radio.thinning import MOST_LABELS
from ckm.radio.unfolding import is_exact
from ckm.twin.checks import LEAST_TRUST, check_twin

# These are chosen.
_CHUNK = 128  # Positions at a time, so that their features stay in the processor's cache.
_SAME_PLACE_M = 1e-3
_STALE_SHARE = 0.1  # An update infers the town again once so many of the labels are new to it.


@dataclass(kw_only=True, repr=False)
class AnchorMap(CorrectedMap):
    """Carries the paths of labels, a twin and walls to the query, and says which will be blocked.

    It trusts a label as far as its errors allow. It needs only departures and gains, in any unit,
    and uses delays and arrivals where there are some. Its predictions always have both, from
    geometry alone if need be. Receivers that heard nothing count as evidence. If the labels have
    errors, a path and its ground bounce are predicted as one path with their total power.

    Parameters
    ----------
    buildings : Footprints, optional
        A street map. With one, or with a twin, the survey may be empty.
    twin : Survey, optional
        A ray-traced guess at the site, with the labels' base station, carrier and frame.
    network : Network, optional
        The labels of the other cells, if they share the buildings. `beamsim.fit_map` gives it.
    seed : int
        For sampling the anchors of noisy paths, and the places of walls.
    device : str
        Unused: this map runs on the CPU.

    Attributes
    ----------
    accuracy_ : Accuracy
        The labels' errors: as the survey states them, or else as estimated. None where they
        cannot be seen.
    trust_ : float or None
        The chance that the twin is of this site.
    town_ : TownEstimate or None
        What the labels showed of the buildings.

    Examples
    --------
    >>> from beamsim_datasets import load_site
    >>> model = AnchorMap().fit(load_site("etoile")[::200])
    >>> model.accuracy_.departure_rad
    0
    >>> len(model.predict([[20.0, 60.0, 1.5]]))
    1
    """

    buildings: Footprints | None = None
    twin: Survey | None = None
    network: Network | None = None

    has_findings = forecasts_outage = True

    def __repr__(self) -> str:
        given = {"buildings": self.buildings, "twin": self.twin, "seed": self.seed}
        return f"AnchorMap({', '.join(f'{k}={v!r}' for k, v in given.items() if v is not None)})"

    @property
    def surroundings(self) -> Surroundings:
        """Its twin, buildings and network, as one."""
        return Surroundings(self.twin, self.buildings, self.network)

    def learn(self, surveys: Sequence[Survey]) -> list[dict[str, NDArray]]:
        """For each survey, the hypotheses of any noisy paths, and how the surroundings compare."""
        surveys = [without_guesses(with_positions(survey)) for survey in surveys]
        return [self._of_labels(survey) | self._of_surroundings(survey) for survey in surveys]

    def updated(self, more: Survey, revision: Revision | None = None) -> Self:
        """As for any map. It also learns where the new receivers heard nothing."""
        if not len(self.survey_):
            more = joined_labels(self.survey_, more)
            return replace(self).fit(more) if more.covered.any() else self
        model = super().updated(more, revision)
        return model.with_silent(with_positions(more[~more.covered]).positions_m)

    def with_silent(self, positions_m: NDArray) -> Self:
        """This trained map, told of places (places, 3) at which nothing was heard."""
        if (labels := self.sources_.labels) is None or not len(positions_m):
            return self
        offsets_m = positions_m - self.survey_.transmitter_m
        if not len(new_m := offsets_m[KDTree(labels.silent_m).query(offsets_m)[0] > _SAME_PLACE_M]):
            return self
        silent_m = np.vstack([self._silent_m, new_m])[-MOST_LABELS:]
        return replace(self).restore(self.survey_, self.parameters_ | {"silent_m": silent_m})

    def outlook(self, positions_m: NDArray) -> tuple[Forecast, NDArray]:
        """The forecast, and the chance (receivers,) of any path for a receiver like its labels."""
        offsets_m = positions_m - self.survey_.transmitter_m
        return self._answer(offsets_m, "beams")

    def _check(self, survey: Survey) -> None:
        if self.twin is not None:
            check_twin(self.twin, survey.transmitter_m, survey.carrier_hz, origin=survey.origin)
        if not self.surroundings:
            self.check(survey)
        elif not isinstance(self.buildings, Footprints | None):
            raise InputError(
                "`buildings` are not footprints. Give those of beamsim.read_buildings."
            )

    def _training_data(self, survey: Survey) -> tuple[Survey, dict[str, NDArray]]:
        """Keep the receivers that heard nothing, since they are evidence of blockage."""
        return without_azimuth_bias(survey)

    def _of_labels(self, survey: Survey) -> dict[str, NDArray]:
        if not survey.covered.any() or is_exact(survey[survey.covered]):
            return {"silent_m": survey.positions_m[~survey.covered] - survey.transmitter_m}
        return infer_hypotheses(survey, np.random.default_rng([self.seed, Stream.ANCHORS])).stored()

    def _of_surroundings(self, survey: Survey) -> dict[str, NDArray]:
        of_twin = {} if self.twin is None else compare_twin(self.twin, survey)
        if self.buildings is None:
            return of_twin
        return of_twin | compare_buildings(self.surroundings, survey)

    def _relearn(self, joined: Survey, kept: NDArray) -> dict[str, NDArray]:
        """Exact labels need no inference. Otherwise only the new labels get hypotheses."""
        old = len(self.survey_)
        known = self._posterior
        survey = joined[kept]
        exact = len(joined) == old or (is_exact(survey) and is_exact(without_guesses(joined[old:])))
        heard = KDTree(survey.positions_m - survey.transmitter_m)
        learnt = {"silent_m": self._silent_m[heard.query(self._silent_m)[0] > _SAME_PLACE_M]}
        if known is not None or not exact:
            assert self.sources_.labels is not None
            known = known or as_hypotheses(self.sources_.labels.anchors)
            rng = np.random.default_rng([self.seed, Stream.ANCHORS, old])
            learnt |= with_new_labels(known, joined, old, kept, rng).stored()

        # Labels that came and labels that went both count as unseen by the town.
        came, went = (kept >= old).sum(), old - (kept < old).sum()
        unseen = self.parameters_.get("walls_unseen", np.inf) + came + went
        if unseen < _STALE_SHARE * len(survey):
            names = [k for k in self.parameters_ if k.startswith(("town_", "walls_", "twin_"))]
            learnt |= {name: self.parameters_[name] for name in names}
            return learnt | {"walls_unseen": np.array(unseen)}
        network = self.network and self.network.without_own()
        return learnt | replace(self, network=network)._of_surroundings(without_guesses(survey))

    def _prepare(self) -> None:
        self.survey_ = survey = self.survey_[self.survey_.covered]
        self._posterior = posterior = AnchorPosterior.restored(self.parameters_)
        self.accuracy_ = posterior.accuracy if posterior else NO_ERRORS | survey.accuracy
        labels = None
        if len(survey):
            labels = LabelIndex(_anchors_of(survey, posterior), self._silent_m, survey.mirror_axis)
        twin, walls = self._aligned_twin(), self._aligned_walls()
        if labels is not None:  # A source that is of another place is not asked at all.
            twin, walls = (
                s if s and s.agreement.trust >= LEAST_TRUST else None for s in (twin, walls)
            )
        self.sources_ = PathSources(
            labels, twin, walls, self.accuracy_ or Accuracy(), survey.mirror_axis
        )

    def _aligned_twin(self) -> Aligned | None:
        if self.twin is None:
            return None
        turn_rad, gain_db, paths, explained = self.parameters_["twin_comparison"].tolist()
        agreement = Agreement(paths=paths, explained=explained)
        self.twin_, self.trust_ = self.twin, agreement.trust
        return Aligned(TwinPaths.of(self.twin), agreement, turn_rad, gain_db)

    def _aligned_walls(self) -> Aligned | None:
        if self.buildings is None:
            return None
        self.town_ = town = TownEstimate.restored(self.parameters_)
        self.buildings_ = self.buildings.in_reach(town.masts_m)
        survey = self.survey_
        rng = np.random.default_rng([self.seed, Stream.WALLS])
        walls = WallPaths(
            self.buildings_, town, survey.transmitter_m, self._carrier_hz or USUAL_CARRIER_HZ, rng
        )
        turn_rad, gain_db = self.parameters_["walls_alignment"].tolist()
        return Aligned(walls, town.agreement, turn_rad, gain_db, town.poses.scale)

    @property
    def _silent_m(self) -> NDArray:
        """The places that heard nothing, besides those that noisy labels' posterior holds."""
        return self.parameters_.get("silent_m", np.zeros((0, 3))).reshape(-1, 3)

    @property
    def _carrier_hz(self) -> float | None:
        return self.survey_.carrier_hz or (None if self.twin is None else self.twin.carrier_hz)

    def _forecast(self, positions_m: NDArray, detail: Detail) -> Forecast:
        return self._answer(positions_m - self.survey_.transmitter_m, detail)[0]

    def _answer(self, offsets_m: NDArray, detail: Detail) -> tuple[Forecast, NDArray]:
        chunks = np.split(offsets_m, range(_CHUNK, len(offsets_m), _CHUNK))
        self.sources_.prepare(offsets_m)
        answers = for_each(partial(scenarios, self.sources_, self._carrier_hz, detail), chunks)
        parts, of_any = zip(*answers, strict=True)
        forecast = Forecast.concatenate(parts)
        if not self._has_interactions:
            forecast = replace(forecast, interactions=None)
        return self._as_labelled(forecast, offsets_m, detail), np.concatenate(of_any)

    @property
    def _has_interactions(self) -> bool:
        labels, traced = self.sources_.labels, self.twin
        return (
            self.buildings is not None
            or (labels is not None and labels.anchors.interactions is not None)
            or (traced is not None and traced.paths.interactions is not None)
        )

    def _as_labelled(self, forecast: Forecast, offsets_m: NDArray, detail: Detail) -> Forecast:
        """At the very position of an exact label, its own paths are the forecast."""
        if (labels := self.sources_.labels) is None or not labels.anchors.exact.any():
            return forecast
        nearest = labels.neighbours(offsets_m)[0][:, 0]
        is_known = labels.anchors.exact[nearest] & (labels.positions_m[nearest] == offsets_m).all(
            axis=1
        )
        if not is_known.any():
            return forecast
        own = Forecast.certain(self.survey_.paths[np.searchsorted(labels.heard, nearest)], detail)
        return mix(own, forecast, is_known[:, None].astype(np.float32))


def _anchors_of(survey: Survey, posterior: AnchorPosterior | None) -> VirtualAnchors:
    """Exact labels need no posterior."""
    if posterior is None:
        return VirtualAnchors.exact_labels(survey)
    anchors = VirtualAnchors.from_noisy(posterior)
    if anchors.exact.any():
        exact = VirtualAnchors.exact_labels(survey[np.flatnonzero(anchors.exact)])
        anchors = anchors.with_exact_rays(exact)
    return anchors
