"""The streams of random numbers.

Each step draws from `numpy.random.default_rng([seed, stream, ...])`, so adding draws to one step
changes no other. The numbers are arbitrary, but changing one changes the results of every seed.
"""

from enum import IntEnum


class Stream(IntEnum):
    """What is drawn."""

    LABELLED_PLACES = 0
    FOLDS = 1
    BOOTSTRAP = CALIBRATION = 2
    ANCHORS = HESSIAN_PROBES = SILENT_PLACES = 3
    NEURAL_MAP = 4
    REGRESSION_NETWORK = 5
    CLASSIFIER_NETWORK = 6
    META_LABELS = 7
    FEATURES = 8
    UNLABELLED_PLACES = 9
    STATED_POSITIONS = 10
    LABEL_ERRORS = 11
    HEADINGS = 12
    WALLS = 14
    BUILDING_ERRORS = 15
    SEARCH = 30
    PROBE_ERRORS = 31
    CELL_COMPARISON = HIT_RATE = 32
    INTERFERERS = 33
    ROUTES = 40
    FIXES_AND_BLOCKERS = 41
    DRIVE_FOLDS = 42
    REPORTS = 43
    CELL_REPORTS = 44
    SPLIT = 45
