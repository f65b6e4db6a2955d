"""The maps that a coadd can have beside its layers."""

from enum import StrEnum


class Map(StrEnum):
    """Each is its letter in OUTMAPS, so a set of maps is a string. They are in the order of a block's HDUs."""

    LEAKAGE = "U"
    NOISE = "S"
    KAPPA = "K"
    TOTAL_WEIGHT = "T"
    COVERAGE = "N"
    ERROR = "E"
    FLAGS = "Q"
    DETECTION = "D"
    MASKED_FRACTION = "M"


USUAL_MAPS = "USKTNEQ"
DERIVED_MAPS = Map.ERROR + Map.FLAGS + Map.MASKED_FRACTION  # which no kernel makes
