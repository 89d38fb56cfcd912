"""The parameters of the trackers' filter. Lengths in the plane of directions are in beamwidths.

fitted.json holds their values, and says where those come from. Each is the value that tracks best,
and not a measured property.
"""

import json
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True, kw_only=True)
class FilterParameters:
    """`filter` has the model in which they stand."""

    # Readings.
    error_factor: float  # Times a reading's stated error, as the model's tails are too light.
    wide_error_db: float  # How far a wide beam's signal differs from what one path would give it.
    narrow_error_db: float  # The same for a narrow beam.
    # The density, per dB, of a strongest reading that no followed path explains.
    clutter_density: float
    clutter_decade_db: float  # That is ten times as high for a reading that is this much weaker.
    residual_clutter: float  # The share of that density that no new path explains either.
    # The exponent on a path's odds of being heard, which limit what it explains.
    odds_exponent: float
    # The chance that a path gives nothing to a beam whose main lobe it is in.
    missed_detection: float
    side_slack_db: float  # How much more than a sidelobe's reading allows a path may have.
    unreported: float  # The chance that a report leaves out a wide beam that it should have named.

    # The noise level.
    noise_cluster_db: float  # Readings this near the lowest one form its cluster.
    noise_spread_db: float  # How much the level is at first expected to change between periods.
    noise_odds: float  # The odds that the cluster is noise. Each reading in it doubles them.
    noise_margin: float  # The estimate is raised by so many of its standard deviations.

    # The motion of a followed path.
    wander: float  # Its direction's random walk, per √s.
    acceleration: float  # Its rate's random walk, in beamwidths a second per √s.
    turning: float  # A further walk of the rate, as a share of that rate per √s.
    upward: float  # The variance of these walks upward, as a share of that across.
    manoeuvre: float  # The variance that the rate gains, for each unit of unexpected squared shift.
    # The share of its rate that a path loses in a period in which it is not heard.
    rate_decay: float

    # Its level.
    fading_db: float  # The scatter from period to period.
    drift_db: float  # The random walk of its mean, per √s.
    jump: float  # The floor of its prior, for a level that jumps at the edge of a shadow.
    blockages_per_s: float
    blockage_s: float
    blockage_db: float
    forgetting_db: float  # How quickly, per second, a blocked path's clear level sinks.

    # New paths.
    birth_intensity: float  # How many are expected for each user, without a map.
    birth_under_db: float  # How far under the best path their level is expected.
    birth_scale_db: float  # The scale of that level's logistic distribution.
    elevation_spread_rad: float  # Around the usual elevation.
    any_elevation: float  # The weight of every other elevation, where the usual one has 1.
    same_height: float  # The share of them that leave at the height of the best path.
    # The weight of those that also leave beside it, where all of that height have 1.
    near_best: float
    nearby: float  # How far beside it.
    relaxing_db: float  # How quickly, per second, a probed square's bound rises again.
    overruling: float  # The chance that a path is over that bound all the same.
    probed_squares: float  # The area in which a path may lie that only a narrow probe has heard.

    # The quick score of the squares.
    gate_db: float  # A path explains no reading that is this far from its own level.
    screening_margin_db: float  # A square is judged by a level this far over its expected one.
    screening_scale_db: float  # Each such step under the level in use costs a square a factor of e.

    # Starting to follow one.
    pruning_threshold: float
    first_spread: float  # The standard deviation of its direction, beyond what its candidates span.
    first_rate: float  # The standard deviation of its rate, beyond the best path's rate.
    lone_rate: float  # What stands for the best path's rate if there is none.
    # The same without wide beams, which would find a lost path. Fitted on the road.
    unaided_rate: float
    merging_distance: float  # Two paths that are this near each other are one.

    # The map.
    map_weight: float  # Times the number of paths that a fully trusted map expects.
    map_blur: float  # The error of their directions, at an exact position.
    map_scale_db: float  # The scale of the error of their levels.

    # Probes.
    pointing_db: float  # A beam that is x beamwidths off loses about this times x².
    side: float  # How far to either side of a path a pair of probes points.
    reach: float  # A probe tests the paths within about this distance.
    refining: float  # For how many periods a sharper direction pays.
    readiness: float  # The chance of a blockage against which a second path is valued.
    weakest_db: float  # A second path this far under the noise is probed half as readily.


FITTED = FilterParameters(
    **json.loads(Path(__file__).with_name("fitted.json").read_bytes())["values"]
)
