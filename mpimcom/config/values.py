"""The types of config values, and the loose spellings that each accepts."""

import os
import re
from contextlib import suppress
from typing import Annotated, Any, Literal, get_args

from pydantic import BeforeValidator, Field, StringConstraints

from mpimcom import typed
from mpimcom.dates import date_range
from mpimcom.instruments.formats import FORMATS, PSF_FORMATS
from mpimcom.recipe.maps import Map
from mpimcom.spelling import spelt

FILE_OVERSAMPLING = 6
_BUILT_IN_OVERSAMPLING = 8
_NEXT_LAYER = re.compile(
    r"(?i)(?<!^noise)[\s,;]+(?=(?:truth|labnoise|skyerr|noise|(?:(?:white|real|1f)noise|[cn]star|gs[a-z]+)\d+)(?:[\s,;]|$))"
)


def any_case(literal: Any) -> BeforeValidator:
    return BeforeValidator(lambda value: spelt(value, get_args(literal)))


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"expected a number, not {str(value).lower()}")
    return value


def _path(value: Any) -> str:
    if value is None:
        return ""
    if not isinstance(value, str | os.PathLike):
        raise ValueError(f"expected a path, not {value!r}")
    text = str(value).strip()
    if re.search(r"[\x00-\x1f\x7f\ud800-\udfff]", text):
        raise ValueError(f"{text!r} holds a control character; write paths with forward slashes")
    for braced, bare in re.findall(r"\$\{(\w+)\}|\$([A-Za-z_]\w*)", text):
        if (braced or bare) not in os.environ:
            raise ValueError(f"the environment variable {braced or bare} in {text!r} is not set")
    return os.path.expanduser(os.path.expandvars(text))


def _as_list(value: Any) -> Any:
    if value is None or value == "":
        return []
    return value if isinstance(value, list | tuple) else [value]


def words(value: Any) -> Any:
    """A list of numbers or names may be typed as one text."""
    if not isinstance(value, str):
        return value
    return [int(word) if word.isdecimal() else word for word in re.split(r"[\s,;]+", value.strip(" ()")) if word]


def _commas(value: Any) -> Any:
    return [part.strip() for part in value.split(",")] if isinstance(value, str) else value


def _psf_source(value: Any) -> Any:
    """One file may be named alone, and so may a format that needs no files."""
    if isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    if not isinstance(value, str | os.PathLike) or re.fullmatch(r"[^,]*,\s*\w+\s*,\s*\d+\s*", str(value)):
        return _commas(value)
    word = str(value).strip().lower()
    if word in ("", "stars"):
        return "", "stars", FILE_OVERSAMPLING
    if word in PSF_FORMATS and PSF_FORMATS[word].is_built_in:
        return "", word, _BUILT_IN_OVERSAMPLING
    return value, "file", FILE_OVERSAMPLING


def _layers(value: Any) -> Any:
    """In one text a comma parts a layer from its options, unless the name of a built-in layer follows."""
    return re.split(_NEXT_LAYER, value.strip()) if isinstance(value, str) and value else _as_list(value)


def _position(value: Any) -> Any:
    parts = typed.position_parts(value) if isinstance(value, str) else value
    if not isinstance(parts, list | tuple) or len(parts) != 2:
        return parts
    return [typed.degrees(part, axis == 0) if isinstance(part, str) else part for axis, part in enumerate(parts)]


def _letters(value: Any, allowed: str, otherwise: str = "") -> str:
    letters = set(re.sub(r"[\s,]", "", value.upper())) if isinstance(value, str) else {"?"}
    if not letters <= set(allowed):
        raise ValueError(f"{value!r} must be {otherwise}letters of {allowed}")
    return "".join(letter for letter in allowed if letter in letters)


def _pad_sides(value: Any) -> str:
    word = str(value).strip().lower()
    if word in ("all", "none", "auto"):
        return word
    return _letters(value, "BTLR", "all, none, auto or ") or "none"


def _layer_name(value: Any) -> str:
    """Layer names ignore case, except for the label of `noise,LABEL`."""
    if not isinstance(value, str):
        raise ValueError(f"expected a layer's name, not {value!r}")
    family, *options = (part.strip() for part in value.split(","))
    if family.lower() != "noise":
        options = [re.sub(r"\s", "", option).lower() for option in options]
    return ",".join([family.lower(), *options])


def format_name(value: Any) -> str:
    """Formats from other packages are not known here, so any name passes."""
    if not isinstance(value, str):
        raise ValueError(f"expected a format's name, not {value!r}")
    name = value.strip().lower()
    return next((known for known in FORMATS if known.lower() == name), name)


def _background(value: Any) -> Any:
    return spelt(value, ("median", "meta", "none")) if isinstance(value, str) else _not_boolean(value)


def _card_or_number(value: Any) -> Any:
    """A number may be typed as text."""
    with suppress(ValueError):
        value = float(value) if isinstance(value, str) else _not_boolean(value)
    if isinstance(value, bool) or (isinstance(value, int | float) and not value > 0):
        raise ValueError(f"expected a card's name, a number above 0, or none, and not {value!r}")
    return value


def _steps(value: Any) -> Any:
    """Steps may be typed as one text, and in any order."""
    words = [word for part in _as_list(value) for word in re.split(r"[\s,;]+", str(part).strip()) if word]
    chosen = {spelt(word, (*CLEANING_STEPS, "all", "none")) for word in words}
    if "none" in chosen and len(chosen) > 1:
        raise ValueError("none cannot stand beside other steps")
    return [step for step in CLEANING_STEPS if {step, "all"} & chosen]


_Step = Literal["weights", "outliers", "background", "stripes", "align"]
CLEANING_STEPS: tuple[str, ...] = get_args(_Step)
_Shape = Literal["GAUSSIAN", "AIRYOBSC", "AIRYUNOBSC"]
_Kernel = Literal["Cholesky", "Eigen", "Iterative", "Empirical", "Sky"]
_Interpolator = Literal["D5512", "G4460"]
_Precision = Literal["mixed", "float64"]
_FluxScale = Literal["wcs", "nominal", "none"]

Steps = Annotated[tuple[_Step, ...], BeforeValidator(_steps)]
Shape = Annotated[_Shape, any_case(_Shape)]
KernelName = Annotated[_Kernel, any_case(_Kernel)]
Interpolator = Annotated[_Interpolator, any_case(_Interpolator)]
Precision = Annotated[_Precision, any_case(_Precision)]
FluxScale = Annotated[_FluxScale, any_case(_FluxScale)]
Background = Annotated[Literal["median", "meta", "none"] | float, BeforeValidator(_background)]
Number = BeforeValidator(_not_boolean)
Real = Annotated[float, Number]
Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=68, pattern=r"^[ -~]+$")]
CardOrNumber = Annotated[float | Name | None, BeforeValidator(_card_or_number)]
Whole = Annotated[int, Number]
Listed = BeforeValidator(_as_list)
Words = BeforeValidator(words)
Commas = BeforeValidator(_commas)
Layers = BeforeValidator(_layers)
Position = BeforeValidator(_position)
PathText = Annotated[str, BeforeValidator(_path)]
RequiredPath = Annotated[str, Field(min_length=1), BeforeValidator(_path)]
FormatName = Annotated[str, BeforeValidator(format_name)]
LayerName = Annotated[str, BeforeValidator(_layer_name)]
Dates = Annotated[
    tuple[float, float] | None, BeforeValidator(date_range, json_schema_input_type=list[str | float | None] | None)
]
PsfSpelling = BeforeValidator(_psf_source)
PadSides = Annotated[str, BeforeValidator(_pad_sides)]
MapLetters = Annotated[str, BeforeValidator(lambda value: _letters("" if value is None else value, "".join(Map)))]
Label = Annotated[
    str, Field(max_length=256), BeforeValidator(lambda value: "Not_specified" if value is None else str(value))
]
