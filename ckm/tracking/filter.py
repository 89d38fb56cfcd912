"""The trackers' Bayesian filter: one period's prediction, update and decisions, for all users.

It is a Poisson multi-Bernoulli filter (Williams, IEEE Trans. Aerospace and Electronic Systems 51,
2015), in which the targets are a user's paths and the measurements are the levels of beams.

**State.** A followed path has a departure direction x, in beamwidths, and its rate v. It is clear
or blocked, and has a level a in dB in each of those two modes. A user has three such paths
(`paths`). Those that were not found yet are a Poisson process, whose birth intensity comes from the
map (`births`, `map_prior`).

**Motion.** Over a time t,

    x ← x + v·t + noise,    v ← v + noise,    a ← a + noise,

and the mode switches as a Markov chain. That is an interacting multiple model filter (Bar-Shalom,
Li and Kirubarajan, Estimation with Applications to Tracking and Navigation, 2001, section 11.6).

**Likelihood.** Beam k has the share g_k(x) of a path's gain, and so would read

    μ_k = 10·log₁₀(1 + 10^(a/10)·g_k(x))

over the noise (`noise`). It reads the larger of that, with a logistic error of density f and
distribution function F, and of clutter and the other paths. Their density over their distribution
function, at the reading, is h_k. With m the chance of a missed detection, the reading y_k has the
likelihood

    L_k(x, a) ∝ (1 − m)·f(y_k − μ_k) + (m + (1 − m)·F(y_k − μ_k))·h_k.

`ckm.radio.readings` derives it, and `evidence` integrates Π_k L_k over the level.

**Update.** The posterior of each path is p(x, a, mode)·Π_k L_k(x, a), given the other paths. It is
reduced to a Gaussian in x and v, and one in a for each mode, by matching moments. A period goes
like this:

1. `advance` predicts the paths, and asks the map for the birth intensity.
2. The wide beams' report updates both, and `probes` picks the narrow beams to send.
3. Their report is added, and the update is redone from the prediction with all the readings.
4. The likeliest birth joins the followed paths. Paths that coincide are merged, and the one of
   least expected level is pruned.

`steps` does that in compiled code, on the arrays of `state`. `parameters` lists the constants.
"""

from collections.abc import Callable
from dataclasses import astuple, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.threads import for_each
from ckm.maps.interface import BaseMap
from ckm.radio.link import Link
from ckm.radio.readings import Report
from ckm.tracking import steps
from ckm.tracking.births import unexplored_square
from ckm.tracking.directions import Plane
from ckm.tracking.evidence import shortened
from ckm.tracking.map_prior import UserTrack, ask_map
from ckm.tracking.noise import excess_of_ranks_db
from ckm.tracking.parameters import FilterParameters
from ckm.tracking.state import KEPT_READINGS, FilterState

# These are chosen.
_FIRST_TRUST = 0.8
_USERS_AT_ONCE = 100  # Fewer would not pay for starting a thread.

_CLEAR_LEAD_DB = 3.5  # Fitted by hand in Paris and San Francisco, where 3 to 5 dB do as well.


def as_record(parameters: FilterParameters) -> Any:
    """The parameters as compiled code takes them."""
    return np.array(astuple(parameters), [(field.name, float) for field in fields(parameters)])[()]


class PathFilter:
    """The filter of many users, of whom only the `rows` are there. `Tracker` checks its input."""

    def __init__(
        self,
        plane: Plane,
        parameters: FilterParameters,
        model: BaseMap | None,
        budget_db: float,
        position_error_m: float,
    ) -> None:
        self._plane = plane
        self._model = model
        self._link = Link(plane.narrow, budget_db=budget_db)
        self._position_error_m, self._period_s, self._turn = position_error_m, 0.0, 0
        self._parameters = parameters
        self._record = as_record(parameters)
        self._excess_db = excess_of_ranks_db(len(plane.tables.wide_share_db))
        self.rows: NDArray = np.zeros(0, int)
        self.state, self.motion = self._new(0), UserTrack.none(0)
        self.wide = self.narrow = Report.none(0)

    def use(self, model: BaseMap | None) -> None:
        """Ask another map from now on."""
        self._model = model
        self.state.user["asked_m"] = np.nan

    def change_users(self, work: Callable[[NDArray, NDArray], NDArray], fresh: int) -> None:
        """Replace each array by `work(array, that of so many new users)`."""

        def changed(old: Any, new: Any) -> Any:
            return type(old)(*map(work, vars(old).values(), vars(new).values()))

        self.state = FilterState(*map(work, self.state, self._new(fresh)))
        self.motion = changed(self.motion, UserTrack.none(fresh))
        self.wide, self.narrow = (changed(r, r.silence(fresh)) for r in (self.wide, self.narrow))

    def advance(self, seconds: float, fixes_m: NDArray) -> None:
        if self.wide.beams.size + self.narrow.beams.size:
            self._prune()
            self._step(steps.conclude, self.rows, self._period_s)
            self._turn += 1
        self._step(steps.move_on, self.rows, seconds)
        self.state.predicted["point"] = self._plane.confined(self.state.predicted["point"])
        if self._model is not None or np.isfinite(fixes_m).any() or self.motion.known.any():
            self.motion = self.motion.after(seconds, fixes_m)
        self._period_s = min(seconds, 1.0)
        self.wide = Report.none(len(fixes_m))
        self.narrow = self.wide

    def add(self, report: Report, *, wide: bool) -> None:
        if wide:  # A wide beam that is dropped counts as weaker than all that are kept.
            self.wide = kept = shortened(self.wide.joined(report), to_weakest=False)
            self.state.user["is_screened"] = False
        else:
            self.narrow = kept = shortened(self.narrow.joined(report), to_weakest=True)
        own = self.state.reported[:, 0 if wide else KEPT_READINGS :][:, : kept.beams.shape[1]]
        own["beam"], own["reported_db"], own["error_db"], own["censored"] = vars(kept).values()
        self.state.user["is_updated"] = False

    def probes(self, count: int) -> NDArray:
        """(users, count): different narrow beams, the most useful first, or −1 if none is left."""
        self._update()
        beams = np.full((len(self.state.user), count), -1)
        self._step(steps.name_probes, self.rows, self._turn, beams)
        return beams

    def unexplored(self, rng: np.random.Generator) -> NDArray:
        """A beam (users,) at random, where a path that no map knows could beat the best."""
        self._update()
        squares = np.zeros(len(self.state.user), int)
        tables = self._plane.tables
        for row in self.rows:
            squares[row] = unexplored_square(self.state, row, rng.random(), tables, self._record)
        return self._plane.pointing(self._plane.points[squares])

    def narrow_snr(self) -> NDArray:
        """(users, k): this period's narrow readings over the noise, linear, or 0 for none."""
        if self.narrow.beams.size:
            self._update()
        over_db = self.narrow.level_db - self.state.user["noise_db"][:, None]
        return self.narrow.heard * 10 ** (over_db.clip(-100, 100) / 10)

    def best_beam(self, ahead_s: float) -> NDArray:
        """The beam along the path, followed or not, that has the highest expected level."""
        self._prune()
        user = self.state.user
        best = np.zeros((len(self.state.user), 3))
        self._step(steps.find_best, self.rows, float(ahead_s), best)
        point = self._plane.confined(best[:, :2])
        # The filter can be slow to believe in a path. A probe elsewhere that read far more wins.
        is_elsewhere = ((self._plane.tables.peaks[user["loudest"]] - point) ** 2).sum(axis=1) > 1
        is_louder = user["loudest_db"] > best[:, 2] + _CLEAR_LEAD_DB
        return np.where(is_elsewhere & is_louder, user["loudest"], self._plane.pointing(point))

    def _new(self, users: int) -> FilterState:
        squares = len(self._plane.points)
        return FilterState.of_new(users, squares, _FIRST_TRUST, self._parameters.noise_spread_db)

    def _update(self) -> None:
        if not len(rows := self.rows[~self.state.user["is_updated"][self.rows]]):
            return
        if self._model is not None and not self.state.user["is_screened"][rows].all():
            ahead_m = self.motion.ahead_m(self._period_s / 2)
            error_m = self._position_error_m
            ask_map(self.state, self._model, self._link, ahead_m, error_m, self._parameters)
        self._step(steps.take_readings, rows, self.wide.beams.shape[1], self._excess_db)

    def _prune(self) -> None:
        self._update()
        self._step(steps.prune, self.rows[~self.state.user["is_pruned"][self.rows]])

    def _step(self, step: Callable[..., None], rows: NDArray, *more: Any) -> None:
        def work(some: NDArray) -> None:
            step(some, self.state, self._plane.tables, self._record, *more)

        if len(rows) > _USERS_AT_ONCE:
            for_each(work, np.array_split(rows, -(-len(rows) // _USERS_AT_ONCE)))
        elif len(rows):
            work(rows)
