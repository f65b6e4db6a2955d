"""From a dictionary of settings to a Config, with every fault reported at once."""

import logging
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from mpimcom.config.bands import BandName, parse_filter
from mpimcom.config.foreign import FOREIGN_KEYS, FOREIGN_NAMES, asks_for_destriping, is_given
from mpimcom.config.model import (
    DEFAULT_NATIVE_ARCSEC,
    FITS_FORMATS,
    KEYS,
    MAX_TARGETS,
    PYIMCOM_FORMATS,
    Config,
    Settings,
)
from mpimcom.config.parsing import upper_keys
from mpimcom.config.presets import sky_kappa
from mpimcom.config.values import suggestion
from mpimcom.errors import ConfigError, InputError

log = logging.getLogger(__name__)

OPEN_KEYS = frozenset({"CLEAN", "OUTMAPS", "PSFIPC", "NPIXPSF", "SKYMARGIN", "SKYTILE", "SKYRTOL", "KAPPAC"})
# What PyIMCOM and the first release did, without keys to say so.
_BEFORE_CLEANING = {"CLEAN": [], "PSFIPC": False, "OUTMAPS": "USKTN"}
_PATH_KEYS = (
    "OBSFILE",
    "INDATA",
    "INPSF",
    "INPSFDRAW",
    "PMASK",
    "OUT",
    "TEMPFILE",
    "INLAYERCACHE",
    "CALIBRATION",
    "OUTWCS",
    "OUTPSFIMAGE",
)
_REAL_MARGIN = 2.4  # SKYMARGIN for other instruments, in units of 9.1 native pixels; they are solved less exactly
_TARGET_KEY = re.compile(r"(OUTPSF|EXTRASMOOTH)([2-9]|1\d)")
_TARGET_FIELDS = {"OUTPSF": "shape", "EXTRASMOOTH": "sigma"}


def describe_fault(fault: Mapping[str, Any]) -> str:
    place = fault["loc"]
    name = str(place[0]) if place else ""
    if name == "further_targets":
        name = f"{'OUTPSF' if place[2] == 'shape' else 'EXTRASMOOTH'}{place[1] + 2}"
    elif (
        name in KEYS
        and name != "SKYCELL"
        and (fault["type"] in ("tuple_type", "too_long") or (fault["type"] == "missing" and place[1:]))
    ):
        limit = fault.get("ctx", {}).get("max_length")
        most = f" of at most {limit} values" if limit else ""
        return f"{name} must be a list{most}: {str(KEYS[name].description).rstrip('.')}"
    elif len(place) > 1 and isinstance(place[1], int):
        name += f"[{place[1]}]"
    elif len(place) > 1 and name == "SKYCELL":
        name += f"'s {place[1]}"
    if fault["type"] == "missing":
        return f"{name} is required"
    if fault["type"] == "value_error":
        return f"{name}: {fault['ctx']['error']}" if name else str(fault["ctx"]["error"])
    return f"{name}: {fault['msg'].removeprefix('Input ').lower()}, not {repr(fault['input'])[:60]}"


def _further_targets(settings: Mapping[str, Any]) -> tuple[list[Settings], list[str]]:
    """Return the settings of targets 2 to NOUT, and the keys of targets beyond NOUT."""
    try:
        count = min(int(float(settings.get("NOUT", 1))), MAX_TARGETS)
    except (TypeError, ValueError, OverflowError):
        count = 1  # the model reports the bad NOUT
    targets: list[Settings] = [{} for _ in range(count - 1)]
    unused = []
    for name, value in settings.items():
        if match := _TARGET_KEY.fullmatch(name):
            if int(match[2]) <= count:
                targets[int(match[2]) - 2][_TARGET_FIELDS[match[1]]] = value
            else:
                unused.append(name)
    return targets, unused


def _scaled_lengths(native_arcsec: Any) -> Settings:
    """The defaults that are in arcsec, for another size of pixel."""
    try:
        scale = float(native_arcsec) / DEFAULT_NATIVE_ARCSEC
    except (TypeError, ValueError):  # the model reports it
        return {}
    lengths = {"INPAD": KEYS["INPAD"].default, "SKYTILE": KEYS["SKYTILE"].default, "SKYMARGIN": _REAL_MARGIN}
    return {name: float(f"{length * scale:.3g}") for name, length in lengths.items()}


def _with_defaults(known: Settings, is_destriped: bool) -> Settings:
    """Calibrated files are cleaned, and get errors and flags. Sky has a κ for each band."""
    source = known.get("INDATA")
    source = source.split(",") if isinstance(source, str) else source
    input_format = str(source[1]).strip().lower() if isinstance(source, list | tuple) and len(source) == 2 else ""
    is_level2 = input_format == "roman_l2"
    uses_codes = is_level2 or input_format in map(str.lower, PYIMCOM_FORMATS)
    is_other_instrument = input_format in FITS_FORMATS or (known.get("NATIVEPIX") is not None and not uses_codes)
    defaults: Settings = {}
    if is_level2 or is_other_instrument:
        defaults = {"CLEAN": "all", "OUTMAPS": "USKTNEQ", "PSFIPC": is_level2}
    elif is_destriped:
        defaults = {"CLEAN": "stripes"}
    if is_other_instrument:
        defaults |= {
            "INPSF": "stars",
            "OUTPSF": "GAUSSIAN",
            "EXTRASMOOTH": 0.94,
            **_scaled_lengths(known.get("NATIVEPIX")),
        }
        known = known | ({"FILTER": BandName(known["FILTER"])} if "FILTER" in known else {})
    if str(known.get("LAKERNEL")).strip().lower() == "sky":
        with suppress(ValueError):  # the model reports a bad FILTER
            defaults["KAPPAC"] = [sky_kappa(parse_filter(known.get("FILTER")))]
    return defaults | known | {"open_keys": OPEN_KEYS - known.keys()}


def _explain_foreign(settings: Settings, foreign: list[str], config: Config, source: str) -> None:
    for name in (name for name in foreign if is_given(settings[name])):
        log.info("%s: %s: %s", source, name, FOREIGN_KEYS.get(name, "is ignored, as one of PyIMCOM's for destriping"))
    if asks_for_destriping(settings) and "stripes" not in config.cleaning:
        log.warning("%s: CLEAN leaves out stripes, so PyIMCOM's keys for destriping have no effect", source)


def make_config(settings: Mapping[str, Any], source: str = "config", lenient: bool = False) -> Config:
    """Validate settings. `lenient` drops unknown keys in silence, for the configs stored in blocks."""
    settings = upper_keys(settings.items())
    settings.pop("$SCHEMA", None)
    targets, unused = _further_targets(settings)
    foreign = [name for name in settings if re.fullmatch(FOREIGN_NAMES, name)]
    known = {name: value for name, value in settings.items() if name in KEYS}
    if known.get("INPSFDRAW") in ("", [], [None, None, None]):
        del known["INPSFDRAW"]
    faults = []
    if not lenient:
        for name in settings:
            if name not in KEYS and name not in foreign and not _TARGET_KEY.fullmatch(name):
                faults.append(f"unknown key {name[:64]!r}{suggestion(name, KEYS)}")
    try:
        config = Config.model_validate(
            _with_defaults(known, asks_for_destriping(settings)) | {"further_targets": targets}
        )
    except ValidationError as error:
        found = error.errors()
        # A list with a bad entry is also reported as too short, which says nothing new.
        bad_entries = {fault["loc"][0] for fault in found if len(fault["loc"]) > 1}
        faults += [describe_fault(f) for f in found if f["type"] != "too_short" or f["loc"][0] not in bad_entries]
    if faults:
        raise ConfigError(f"{source}: " + " | ".join(dict.fromkeys(faults)))
    if not lenient:
        _explain_foreign(settings, foreign, config, source)
    if unused and not lenient:
        log.warning("%s: ignoring %s, because NOUT is %d", source, ", ".join(unused), config.target_count)
    return config


def with_settings(config: Config, settings: Settings) -> Config:
    """Return a config with some keys replaced by values that another config has been validated with."""
    names = {field.alias: name for name, field in Config.model_fields.items()}
    values = {names[key]: tuple(value) if isinstance(value, list) else value for key, value in settings.items()}
    return config.model_copy(update=values)


def _without_variables(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_variables(part) for part in value]
    return re.sub(r"\$(?=[\w{])", "", value) if isinstance(value, str) else value


def stored_config(settings: Settings, source: str) -> Config:
    """The config in a block or a checkpoint. It is only read, so its paths need not make sense on this machine."""
    plain = {name: _without_variables(value) if name in _PATH_KEYS else value for name, value in settings.items()}
    try:
        return make_config(_BEFORE_CLEANING | plain, source, lenient=True)
    except ConfigError as error:
        raise InputError(str(error)) from None
