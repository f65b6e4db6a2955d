"""Whether two configs make the same blocks."""

import hashlib
import json
from functools import lru_cache

from mpimcom.config.model import Config, Settings

_HARMLESS = (
    "OUT",
    "OBSFILE",
    "TEMPFILE",
    "INLAYERCACHE",
    "SKYMAXITER",
    "ALLOWMISSING",
    "PSFINTERP",
    "CALIBRATION",
    "OUTWCS",
)
_FORM = (
    "CTR", "LONPOLE", "BLOCK", "OUTSIZE", "PAD", "FADE", "FILTER", "EXTRAINPUT", "LAKERNEL", "NOUT", "OUTPSF",
    "EXTRASMOOTH", "KAPPAC", "SKYCELL", "SHAPE", "NATIVEPIX",
)  # fmt: skip


def deciding_settings(config: Config) -> Settings:
    """The settings that decide a block's content. Inputs may move: their content is checked instead of their path."""
    settings = {name: value for name, value in config.to_dict().items() if name not in _HARMLESS}
    if not {"galsim", "roman"} & {config.psf_source[1], (config.drawing_psf_source or "  ")[1]}:
        del settings["PSFIPC"], settings["PSFDIFFUSION"], settings["PSFJITTER"]
    settings |= {"OUTPSFIMAGE": "set"} if config.target_file else {}
    settings["PMASK"] = "set" if config.permanent_mask else "none"
    return settings | {name: settings[name][1:] for name in ("INDATA", "INPSF", "INPSFDRAW") if name in settings}


@lru_cache(maxsize=64)
def settings_digest(config: Config) -> str:
    return hashlib.sha256(json.dumps(deciding_settings(config), sort_keys=True).encode()).hexdigest()[:16]


def config_changes(old: Config, new: Config) -> list[str]:
    before, now = deciding_settings(old), deciding_settings(new)
    return [
        f"{name} was {json.dumps(before.get(name))} and is now {json.dumps(now.get(name))}"
        for name in before | now
        if before.get(name) != now.get(name)
    ]


def form_differences(first: Config, second: Config) -> list[str]:
    """The keys in which two configs describe different mosaics, and not just two ways to make one."""
    one, other = first.to_dict(), second.to_dict()
    return [name for name in _FORM if one.get(name) != other.get(name)]


def listed(changes: list[str], most: int = 5) -> str:
    return "; ".join(changes[:most]) + (f"; and {len(changes) - most} more" if len(changes) > most else "")
