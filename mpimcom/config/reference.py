"""The JSON Schema and the manual's table of keys, both made from the model."""

import json
from typing import Any

from mpimcom.config.foreign import FOREIGN_KEYS, FOREIGN_NAMES
from mpimcom.config.keys import ROLES, Trait, keys_with
from mpimcom.config.model import KEYS, Config
from mpimcom.recipe.thresholds import USUAL

_GROUPS = {  # by the first key of each
    "OBSFILE": "The exposures",
    "INUNIT": "Cards and planes of FITS images",
    "CLEAN": "Cleaning",
    "PSFIPC": "Roman's built-in PSF",
    "CTR": "The output grid",
    "OUTMAPS": "Outputs",
    "NOUT": "The target PSF, and the sampling of PSFs",
    "INPAD": "The kernel",
    "SKYTILE": "The Sky kernel",
    "TILESCHM": "Labels",
}
_SET_BY_INIT = ("NATIVEPIX", "LAKERNEL")  # so that few runs have the fields' own defaults
_THRESHOLDS = {"OUTLIERCUT": USUAL.outlier, "MODELERR": USUAL.model_error, "VARIABLECUT": USUAL.least_change}


def json_schema() -> dict[str, Any]:
    """The schema describes a config in its plain spelling; the loader accepts looser ones too."""
    schema = Config.model_json_schema(by_alias=True)
    properties = schema["properties"]
    del properties["further_targets"], properties["format_name"], schema["$defs"]["Target"], schema["description"]
    bounds = {"ge": "minimum", "le": "maximum", "gt": "exclusiveMinimum", "lt": "exclusiveMaximum"}
    for name, entry in properties.items():
        properties[name] = {bounds.get(word, word): value for word, value in entry.items() if word != "title"}
    for name in ("OBSFILE", "PMASK", "TEMPFILE", "INLAYERCACHE"):
        properties[name]["type"] = ["string", "null"]
    for name in keys_with(Trait.BY_FORMAT):
        properties[name].pop("default", None)
    schema["required"].remove("INPSF")
    properties["$schema"] = {"type": "string"}
    schema["patternProperties"] = {
        "^OUTPSF[0-9]+$": properties["OUTPSF"],
        "^EXTRASMOOTH[0-9]+$": properties["EXTRASMOOTH"],
        f"^({FOREIGN_NAMES})$": {"description": "Belongs to PyIMCOM's other tools; see docs/from-pyimcom.md."},
    }
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def _allowed(entry: dict[str, Any]) -> str:
    if "anyOf" in entry:
        return _allowed(entry["anyOf"][0])
    if "enum" in entry:
        return ", ".join(entry["enum"])
    if "prefixItems" in entry:
        parts = [_allowed(item) or "text" for item in entry["prefixItems"]]
        return f"[{', '.join(parts)}]"
    if "maxItems" in entry:
        return f"up to {entry['maxItems']} values"
    signs = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}
    if "minimum" in entry and "maximum" in entry:
        return f"{entry['minimum']:g} to {entry['maximum']:g}"
    return ", ".join(f"{sign} {entry[word]:.10g}" for word, sign in signs.items() if word in entry)


def foreign_key_table() -> str:
    rows = [f"| {name} | {text} |" for name, text in FOREIGN_KEYS.items()]
    return "\n".join(["| key | in mpimcom |", "|---|---|", *rows])


def _default(name: str) -> str:
    field = KEYS[name]
    if ROLES[name].traits & (Trait.BY_FORMAT | Trait.CHOSEN) or name in _SET_BY_INIT:
        return "[depends](#defaults)"
    if field.is_required():
        return "required"
    value = _THRESHOLDS.get(name, field.default)
    return "not set" if value in (None, "", ()) else f"`{json.dumps(value)}`"


def key_table() -> str:
    """Return a table for each group of keys, under its heading."""
    properties = json_schema()["properties"]
    lines = []
    for name, field in KEYS.items():
        if name in _GROUPS:
            lines += ["", f"### {_GROUPS[name]}", "", "| key | default | allowed | meaning |", "|---|---|---|---|"]
        lines.append(f"| {name} | {_default(name)} | {_allowed(properties[name])} | {field.description} |")
    return "\n".join(lines) + "\n"
