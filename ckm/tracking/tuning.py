"""The constants of the trackers' filter. Lengths in the plane of directions are in beamwidths.

`benchmarks/fit_tracker.py` fitted them all for capacity, on the bundled site, Sionna's San
Francisco and a made-up road. So each is the value that tracks best, and not a measured property.
"""

# Readings.
ERROR_FACTOR = 1.7  # Times a reading's stated error, as the model's tails are too light.
WIDE_ERROR_DB = 2.4  # How far a wide beam's signal differs from what one path would give it.
NARROW_ERROR_DB = 1.0  # The same for a narrow beam.
CLUTTER = 0.0037  # The density, per dB, of a strongest reading that no followed path explains.
CLUTTER_DECADE_DB = 9.1  # That is ten times as high for a reading that is this much weaker.
NEW_CLUTTER = 0.038  # The share of that density that no new path explains either.
ODDS = 1.1  # The exponent on a path's odds of being heard, which limit what it explains.
FADED = 0.077  # The chance that a path gives nothing to a beam whose main lobe it is in.
SIDE_SLACK_DB = 8.8  # How much more than a sidelobe's reading allows a path may have.
UNREPORTED = 0.021  # The chance that a report leaves out a wide beam that it should have named.

# The noise level.
NOISE_CLUSTER_DB = 2.0  # Readings this near the lowest one form its cluster.
NOISE_SPREAD_DB = 2.5  # How much the level is at first expected to change between periods.
NOISE_ODDS = 3.0  # The odds that the cluster is noise. Each reading in it doubles them.
NOISE_MARGIN = 0.072  # The estimate is raised by so many of its standard deviations.

# The motion of a followed path.
WANDER = 0.055  # Its direction's random walk, per √s.
ACCELERATION = 0.29  # Its rate's random walk, in beamwidths a second per √s.
TURNING = 0.45  # A further walk of the rate, as a share of that rate per √s.
UPWARD = 0.32  # The variance of these walks upward, as a share of that across.
MANOEUVRE = 8.6  # The variance that the rate gains, for each unit of unexpected squared shift.
RATE_DECAY = 0.12  # The share of its rate that a path loses in a period in which it is not heard.

# Its level.
FADING_DB = 2.4  # The scatter from period to period.
DRIFT_DB = 6.8  # The random walk of its mean, per √s.
JUMP = 0.0012  # The floor of its prior, for a level that jumps at the edge of a shadow.
BLOCKAGES_PER_S = 0.4
BLOCKAGE_S = 0.55
BLOCKAGE_DB = 14.0
FORGETTING_DB = 4.9  # How quickly, per second, a blocked path's clear level sinks.

# New paths.
NEW_PATHS = 0.75  # How many are expected for each user, without a map.
NEW_PATH_UNDER_DB = 2.6  # How far under the best path their level is expected.
NEW_PATH_SCALE_DB = 5.5  # The scale of that level's logistic distribution.
ELEVATION_SPREAD_RAD = 0.13  # Around the usual elevation.
ANY_ELEVATION = 0.045  # The weight of every other elevation, where the usual one has 1.
SAME_HEIGHT = 0.44  # The share of them that leave at the height of the best path.
NEAR_BEST = 0.96  # The weight of those that also leave beside it, where all of that height have 1.
NEARBY = 1.9  # How far beside it.
RELAXING_DB = 6.8  # How quickly, per second, a probed cell's ceiling rises again.
OVERRULING = 0.077  # The chance that a path is over that ceiling all the same.
PROBED_CELLS = 6.8  # The area in which a path may lie that only a narrow probe has heard.

# The quick score of the cells.
FIT_DB = 7.0  # A path explains no reading that is this far from its own level.
HOPE_DB = 8.9  # A cell is judged by a level this far over its expected one.
PROMISE_DB = 4.3  # Each such step under the level in use costs a cell a factor of e.

# Starting to follow one.
LEAST_NEW_CHANCE = 0.065
FIRST_SPREAD = 0.15  # The standard deviation of its direction, beyond what its candidates span.
FIRST_RATE = 0.275  # The standard deviation of its rate, beyond the best path's rate.
LONE_RATE = 0.94  # What stands for the best path's rate if there is none.
UNAIDED_RATE = 3.0  # The same without wide beams, which would find a lost path. Fitted on the road.
SAME_PATH = 0.47  # Two paths that are this near each other are one.

# The map.
MAP_WEIGHT = 1.2  # Times the number of paths that a fully trusted map expects.
MAP_BLUR = 0.16  # The error of their directions, at an exact position.
MAP_SCALE_DB = 3.0  # The scale of the error of their levels.

# Probes.
POINTING_DB = 14.0  # A beam that is x beamwidths off loses about this times x².
SIDE = 0.58  # How far to either side of a path a pair of probes points.
REACH = 0.54  # A probe tests the paths within about this distance.
REFINING = 4.1  # For how many periods a sharper direction pays.
READINESS = 0.093  # The chance of a blockage against which a second path is valued.
WEAKEST_DB = 0.5  # A second path this far under the noise is probed half as readily.
