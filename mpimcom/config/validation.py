"""From a dictionary of settings to a Config, with every fault reported at once."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from mpimcom.config.foreign import FOREIGN_KEYS, FOREIGN_NAMES, asks_for_destriping, is_given
from mpimcom.config.inputs import DEFAULT_NATIVE_ARCSEC, InputConfig
from mpimcom.config.keys import Settings, Trait, keys_with
from mpimcom.config.model import (
    FIELD_NAMES,
    KEYS,
    LEAST_PSF_SIDE,
    MAX_TARGETS,
    Config,
    scaled_length,
    with_public_paths,
)
from mpimcom.config.parsing import upper_keys
from mpimcom.config.values import format_name
from mpimcom.errors import ConfigError, InputError
from mpimcom.exposures.conventions import Conventions
from mpimcom.instruments.formats import PLAIN_FORMAT, PYIMCOM_FORMAT, described_by
from mpimcom.logs import get_logger
from mpimcom.recipe.maps import USUAL_MAPS
from mpimcom.spelling import suggestion

log = get_logger(__name__)

Model = TypeVar("Model", bound=InputConfig)

# What PyIMCOM and the first release did, without keys to say so.
_BEFORE_CLEANING = {"CLEAN": [], "PSFIPC": False, "OUTMAPS": "USKTN"}
_TARGET_KEY = re.compile(r"(OUTPSF|EXTRASMOOTH)([2-9]|1\d)")
_TARGET_FIELDS = {"OUTPSF": "shape", "EXTRASMOOTH": "sigma"}


def describe_fault(fault: Mapping[str, Any]) -> str:
    """Return one of pydantic's errors in the words of the config."""
    where = fault["loc"]
    name = str(where[0]) if where else ""
    if name == "further_targets":
        name = f"{'OUTPSF' if where[2] == 'shape' else 'EXTRASMOOTH'}{where[1] + 2}"
    elif (
        name in KEYS
        and name != "SKYCELL"
        and (fault["type"] in ("tuple_type", "too_long") or (fault["type"] == "missing" and where[1:]))
    ):
        limit = fault.get("ctx", {}).get("max_length")
        most = f" of at most {limit} values" if limit else ""
        return f"{name} must be a list{most}: {str(KEYS[name].description).rstrip('.')}"
    elif len(where) > 1 and isinstance(where[1], int):
        name += f"[{where[1]}]"
    elif len(where) > 1 and name == "SKYCELL":
        name += f"'s {where[1]}"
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


def _format_of(known: Settings) -> str:
    """Return the name of INDATA's format, or nothing if INDATA is at fault."""
    source = known.get("INDATA")
    source = source.split(",") if isinstance(source, str) else source
    is_pair = isinstance(source, list | tuple) and len(source) == 2
    return format_name(str(source[1])) if is_pair else ""  # type: ignore[index]


def _defaults(known: Settings, format_name: str, is_destriped: bool) -> Settings:
    """Return the defaults that depend on other keys. A fault in one of those is left for the model to report."""
    exposure_format = described_by(format_name)
    instrument = exposure_format.instrument
    defaults: Settings = {}
    if exposure_format.is_calibrated:
        defaults |= {"CLEAN": "all", "OUTMAPS": USUAL_MAPS}
    elif is_destriped:
        defaults["CLEAN"] = "stripes"
    defaults |= {**instrument.default_settings, **exposure_format.default_settings}
    with suppress(TypeError, ValueError, OverflowError):
        if 0 < (scale := float(known.get("NATIVEPIX", 0)) / DEFAULT_NATIVE_ARCSEC) < 1000:
            defaults["INPAD"] = scaled_length(KEYS["INPAD"].default, scale)
    if str(known.get("LAKERNEL")).strip().lower() == "sky":
        with suppress(ValueError):
            defaults["KAPPAC"] = [instrument.usual_target(instrument.band_named(known.get("FILTER"))).sky_kappa]
    else:
        defaults["NPIXPSF"] = LEAST_PSF_SIDE
    return defaults


def _validated(model: type[Model], values: Settings, source: str, faults: list[str]) -> Model:
    """Raise one ConfigError for all that is wrong, with the `faults` that are known already."""
    try:
        config = model.model_validate(values)
    except ValidationError as error:
        found = error.errors()
        # A list with a bad entry is also reported as too short, which says nothing new.
        has_bad_entry = {fault["loc"][0] for fault in found if len(fault["loc"]) > 1}
        found = [each for each in found if each["type"] != "too_short" or each["loc"][0] not in has_bad_entry]
        faults = faults + list(map(describe_fault, found))
    if faults:
        raise ConfigError(f"{source}: " + " | ".join(dict.fromkeys(faults)))
    return config


def checked_value(name: str, value: Any) -> Any:
    """Return one key's value as a config would hold it. FILTER and PSFSPLIT are checked only in a whole config."""
    field = KEYS[name]
    try:
        return TypeAdapter(field.rebuild_annotation()).validate_python(value)
    except ValidationError as error:
        fault = error.errors()[0]
        raise ConfigError(describe_fault({**fault, "loc": (name, *fault["loc"])})) from None


def make_input_config(settings: Mapping[str, Any]) -> InputConfig:
    """Validate those of some settings that are about the inputs."""
    format_name = _format_of(dict(settings))
    values = _defaults(dict(settings), format_name, asks_for_destriping(settings)) | dict(settings)
    own = {name: value for name, value in values.items() if FIELD_NAMES.get(name) in InputConfig.model_fields}
    return _validated(InputConfig, own | {"format_name": format_name}, "config", [])


def conventions_of(settings: Mapping[str, Any]) -> Conventions:
    """Return those that some settings give, before the exposures and their format are known."""
    return make_input_config({**settings, "INDATA": [".", PLAIN_FORMAT], "FILTER": "UNKNOWN"}).conventions


def _explain_foreign(settings: Settings, foreign: list[str], config: Config, source: str) -> None:
    for name in (name for name in foreign if is_given(settings[name])):
        log.info("%s: %s: %s", source, name, FOREIGN_KEYS.get(name, "is ignored, as one of PyIMCOM's for destriping"))
    if asks_for_destriping(settings) and "stripes" not in config.cleaning:
        log.warning("%s: CLEAN leaves out stripes, so PyIMCOM's keys for destriping have no effect", source)


def _config_of(settings: Settings, format_name: str, source: str, faults: list[str]) -> Config:
    """The config's `model_fields_set` are the keys that the settings state."""
    known = {name: value for name, value in settings.items() if name in KEYS}
    if known.get("INPSFDRAW") in ("", [], [None, None, None]):
        del known["INPSFDRAW"]
    for name in keys_with(Trait.CHOSEN):
        if known.get(name, 0) is None:
            del known[name]
    values = _defaults(known, format_name, asks_for_destriping(settings)) | known
    values |= {"further_targets": _further_targets(settings)[0], "format_name": format_name}
    config = _validated(Config, values, source, faults)
    return Config.model_construct({FIELD_NAMES[name] for name in known}, **dict(config))


def make_config(settings: Mapping[str, Any], source: str = "config") -> Config:
    """Validate the settings that a user gave. Messages say that they are from `source`."""
    settings = upper_keys(settings.items())
    settings.pop("$SCHEMA", None)
    foreign = [name for name in settings if re.fullmatch(FOREIGN_NAMES, name)]
    unknown = [name for name in settings if not (name in KEYS or name in foreign or _TARGET_KEY.fullmatch(name))]
    faults = [f"unknown key {name[:64]!r}{suggestion(name, KEYS)}" for name in unknown]
    config = _config_of(settings, _format_of(settings), source, faults)
    _explain_foreign(settings, foreign, config, source)
    if unused := _further_targets(settings)[1]:
        log.warning("%s: ignoring %s, because NOUT is %d", source, ", ".join(unused), config.target_count)
    return config


def stated_settings(config: Config) -> Settings:
    """Return the settings from which a config follows, without the defaults that would follow from others."""
    left_out = [name for name in keys_with(Trait.BY_FORMAT) + keys_with(Trait.CHOSEN) if not is_stated(config, name)]
    if config.cleaning and not config.exposure_format.is_calibrated:  # PyIMCOM's keys for destriping asked for it
        left_out = [name for name in left_out if name != "CLEAN"]
    return {name: value for name, value in config.to_dict().items() if name not in left_out}


def is_stated(config: Config, name: str) -> bool:
    return FIELD_NAMES[name] in config.model_fields_set


def _without_variables(value: Any) -> Any:
    if isinstance(value, list):
        return [_without_variables(part) for part in value]
    return re.sub(r"\$(?=[\w{])", "", value) if isinstance(value, str) else value


def stored_config(settings: Settings, source: str) -> Config:
    """Return the config in a block or a checkpoint. It is only read, so its paths need not make sense here."""
    settings = with_public_paths(_BEFORE_CLEANING | upper_keys(settings.items()))
    settings |= {name: _without_variables(settings[name]) for name in keys_with(Trait.PATH) if name in settings}
    format_name = _format_of(settings)
    # A block must open without the plug-in that made it. Only PyIMCOM's bands are stored as numbers.
    stored_band = settings.get("FILTER")
    with suppress(ValueError):
        instrument = described_by(format_name).instrument
        if isinstance(stored_band, int) and instrument.stored_band(instrument.band_named(stored_band)) != stored_band:
            format_name = PYIMCOM_FORMAT
    try:
        return _config_of(settings, format_name, source, [])
    except ConfigError as error:
        raise InputError(str(error)) from None
