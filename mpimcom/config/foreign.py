"""PyIMCOM's keys that mpimcom serves in a way of its own, each with what it does instead."""

from collections.abc import Mapping
from typing import Any

_SOLVED = "the offsets are solved by robust least squares, to convergence"
DESTRIPING_KEYS = {
    "DSMODEL": "the model cannot be chosen; CLEAN's stripes fits offsets to rows, channels and alternate columns",
    "DSOBSFILE": "the file is not read; CLEAN's stripes works on the exposures of INDATA",
    "DSOUT": "no destriped copies are written; the offsets are in OUT_calibration.h5",
    "DSCOST": _SOLVED,
    "CGMODEL": _SOLVED,
    "AMPCOLS": "the width cannot be chosen; CLEAN's stripes fits offsets to the detector's own readout channels",
    "DSNOISEFILE": "no noise is added for destriping; coadd a noise layer with EXTRAINPUT",
    "GAINDIR": "gain maps are not read; CLEAN's weights takes the noise from the exposures",
    "DSRESTART": "a calibration resumes by itself when it is run again",
}
FOREIGN_KEYS = DESTRIPING_KEYS | {"PORDER_IMSUBTRACT": "the wings are subtracted with the PSF's whole variation"}
FOREIGN_NAMES = "|".join([*FOREIGN_KEYS, r"DS\w*"])


def is_given(value: Any) -> bool:
    """PyIMCOM writes its unused keys as null, as empty text or as lists of those."""
    return any(map(is_given, value)) if isinstance(value, list | tuple) else bool(value)


def asks_for_destriping(settings: Mapping[str, Any]) -> bool:
    return any(is_given(settings.get(name)) for name in DESTRIPING_KEYS)
