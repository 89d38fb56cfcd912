"""What a method can declare that it reads: sets of options that are read together.

An option that was given, and that nothing reads, gets a warning (`unused`).
"""

from enum import Enum


class Reads(Enum):
    """Some options' names, and what the warning says of them.

    A member without options is a step that leads to others, depending on the config.
    """

    # The link and the labels.
    ARRAYS = (
        "antennas ue_antennas spacing_wavelengths bearing_rad downtilt_rad pattern",
        "nothing says which beams were swept",
    )
    CODEBOOK = "codebook", "beams are chosen among the table's own"
    OVERSAMPLING = "oversampling", "the beams come from a file or from the table"
    BUDGET = "power_dbm bandwidth_hz noise_dbm_per_hz", "the table's powers are only compared"
    TONES = "subcarriers", "a table's powers are already means over its radio's tones"
    SUBCARRIER = "subcarrier_spacing_hz", "no log of RSRP is read"
    INSTRUMENT = "measurement label_errors paths_kept swept", "no label is measured"
    LABEL_COUNT = "n", "the map is already trained"
    SAMPLING = "sampling", "no label is measured"

    # Maps.
    MAP = "", "it leads to the kind of map, and to its surroundings"
    KIND = "ckm", "no method here trains a map, or a twin or buildings make it the anchor map"
    TWIN = "twin", "no method here trains a map"
    BUILDINGS = "buildings building_error carrier_hz", "no method here trains a map"
    STATED_ERRORS = "stated_errors", "only the anchor map weighs its labels' errors"
    SAVED_MAP = "trained_map", "no tracker here uses a map"
    FOLDS = "folds", "no method here has folds"
    DEVICE = "device", "torch is not used"

    # Classifiers.
    CLASSIFIER = "selector decision max_unlabelled preset", "no scheme here trains a classifier"
    SOFTMAX = "features length_scale_m ridge", "no softmax selector is trained"
    NETWORK = "steps", "no neural classifier is trained"
    TEACHER = "teacher", "no scheme here has a teacher"
    RECTIFIER = "", "it leads to the ramp"
    RAMP = "ramp", "no neural student rectifies"
    LAMBDA = "lam", "no scheme here tunes lambda"
    CROSS_PREDICTED_LAMBDA = "", "it leads to the bootstrap"
    BOOTSTRAP = "bootstrap", "no cross-predicted lambda is estimated"
    KAPPA = "kappa", "no scheme here tunes kappa"

    # Probes.
    HIT_RATE = "coverage", "no scheme here has a shortlist to calibrate"
    PROBE_BUDGET = "probes", "these methods take as many probes as they need"
    PROBE_COST = "probe_us users", "nothing is probed"
    PROBE_ERROR = "probe_error_db period_ms", "one beam is simply used, and nothing is probed"
    COMMON_ERROR = "common_error_db", "measured drives are replayed as they were"
    POSITION_ERROR = "position_error_m", "no tracker here uses a map"
    SET_B = "set_b", "no method here reads it"
    REPORT = "reported", "no method here gets such a report"
    SEARCH = "search", "only the scheme ckm has a choice of searches"
    FEEDBACK = "stop_within_db", "no search here uses feedback"

    # Moving users.
    MOTION = "routes seconds blockers delay_ms", "measured drives are replayed as they were"
    SPEED = "speed", "the routes have their own times"
    BLOCKER_LOSS = "blocker_db", "no blocker passes"
    WIDE_BEAMS = "ssb_period_ms ssb_power ssb_threshold_db", "no wide beam is sent"
    HANDOVER = (
        "handover hysteresis_db time_to_trigger_ms filter_coefficient scheduling",
        "there is only one cell. `transmitter` or `sectors` gives more",
    )

    def __init__(self, names: str, reason: str) -> None:
        self.names, self.reason = names.split(), reason
