"""Whether two configs make the same blocks."""

import json
from functools import lru_cache
from typing import Any, NamedTuple

from mpimcom.config.inputs import DEFAULT_NATIVE_ARCSEC
from mpimcom.config.keys import ROLES, Role, Settings, Trait, keys_with
from mpimcom.config.model import Config
from mpimcom.instruments.formats import PSF_FORMATS
from mpimcom.recipe.choices import Choices, Part
from mpimcom.recipe.thresholds import USUAL

_FURTHER_TARGET = Role(Part.TARGETS, Trait.NONE)  # OUTPSF2, EXTRASMOOTH2 and so on


class Change(NamedTuple):
    """A key that has another value than it had. None stands for one that is not set."""

    key: str
    old: Any
    new: Any

    def __str__(self) -> str:
        return f"{self.key} was {json.dumps(self.old)} and is now {json.dumps(self.new)}"


def without_defaults(settings: Settings, config: Config) -> Settings:
    """Drop the keys that are stored only if they are stated, where they state what holds anyway."""
    defaults = {"NATIVEPIX": DEFAULT_NATIVE_ARCSEC, "FLUXUNIT": config.exposure_format.usual_unit(config.flux_scale)}
    defaults |= {"OUTLIERCUT": USUAL.outlier, "MODELERR": USUAL.model_error, "VARIABLECUT": USUAL.least_change}
    return {name: value for name, value in settings.items() if name not in defaults or value != defaults[name]}


@lru_cache(maxsize=64)
def choices_of(config: Config) -> Choices:
    """Return the settings that decide a block's content."""
    settings = without_defaults(config.to_dict(), config)
    psf_formats = (source[1] for source in (config.psf_source, config.drawing_psf_source) if source)
    if not any(name in PSF_FORMATS and PSF_FORMATS[name].is_built_in for name in psf_formats):
        del settings["PSFIPC"], settings["PSFDIFFUSION"], settings["PSFJITTER"]
    entries = []
    for name, value in settings.items():
        part, traits = ROLES.get(name, _FURTHER_TARGET)
        if Trait.PATH in traits:  # files may move, so only a format and an oversampling count, or that there is a file
            value = value[1:] if isinstance(value, list) else "set" if value else "none"
        if part:
            entries.append((name, part, json.dumps(value)))
    return Choices(tuple(entries))


@lru_cache(maxsize=64)
def settings_digest(config: Config) -> str:
    return choices_of(config).digest(Part.BLOCK)


def config_changes(old: Config, new: Config, parts: Part = Part.BLOCK) -> list[Change]:
    """Return what differs in some parts. A key that a run has yet to choose agrees with any value."""
    before = choices_of(old).of(parts)
    now = choices_of(new).of(parts)
    unchosen = [name for name in keys_with(Trait.CHOSEN) if name not in before or name not in now]
    unchosen += ["FLUXUNIT"] if new.stated_unit is None else []
    changes = [Change(name, before.get(name), now.get(name)) for name in before | now if name not in unchosen]
    changes = [change for change in changes if change.old != change.new]
    return [Change("FILTER", old.band, new.band) if change.key == "FILTER" else change for change in changes]


def form_differences(first: Config, second: Config, parts: Part = Part.BLOCK) -> list[str]:
    """Return the keys in which two configs describe different mosaics, and not just two ways to make one."""
    form = keys_with(Trait.FORM)
    return [change.key for change in config_changes(first, second, parts) if change.key in form]


def grid_differences(first: Config, second: Config) -> list[str]:
    """Return the keys in which the pixels of two mosaics differ."""
    return form_differences(first, second, Part.GRID | Part.EXTENT)
