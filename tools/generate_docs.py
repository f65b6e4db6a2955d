#!/usr/bin/env python3
"""Write the files that come from the config model: the JSON Schema, the table of keys, and configs/;
and the reference of the Python API, from its docstrings.

With --check, write nothing, and fail if any is out of date.
"""

import inspect
import json
import re
import sys
import textwrap
from itertools import groupby
from pathlib import Path

import griffe
from doc_tables import filled

import mpimcom
from mpimcom.config.parsing import format_settings
from mpimcom.config.reference import foreign_key_table, json_schema, key_table
from mpimcom.instruments.roman.presets import PRESETS

ROOT = Path(__file__).resolve().parents[1]

INTRODUCTION = """# Python reference

This page describes every public name in the package `mpimcom`. The modules inside the package are not public, and may
change. For an introduction, see [Coadding from Python](python.md).

The examples assume `import mpimcom`, and the folder of the [Roman tutorial](tutorial.md). In them, `"exposures"` stands
for a folder of exposures, and `image` for a coadd that `coadd` or `Mosaic.image` has returned.
"""
GROUPS = {
    "Making a coadd": "coadd coadd_block load_config Config",
    "Reading a coadd": "Mosaic Verdict open_block Block Window",
    "Measuring": "aperture_factor catalogue lightcurve analyse Analysis shear Sheared ShearInputs",
    "Adding a camera or a layer": "FitsExposure Exposure Cutout Timing Instrument ROMAN Layer Canvas",
    "Errors": "MpimcomError",
}
MEMBERS = {
    "Mosaic": "image verdict for_shear psf_at read window_at extent",
    "Verdict": "grade to_dict",
    "Block": "layer map wcs no_data noise_correlation aperture_factor exposures inputs weights verify",
    "Config": "to_dict native_arcsec flux_unit maps",
    "Cutout": "of",
    "Exposure": "find wcs read timing",
    "FitsExposure": "recognises band_of",
    "Layer": "draw files",
    "Canvas": "psf rng",
    "Analysis": "lensing statistics correlations",
    "Sheared": "wcs",
}
VALUES = {"ROMAN": "The `Instrument` of Roman's Wide Field Instrument, for a format of your own."}


def one_line(text: object) -> str:
    return " ".join(str(text or "").split())


def item_list(items: list) -> str:
    """Return parameters, attributes, results or errors as a list. Names that share a description share a line."""
    lines = []
    for (kind, text), alike in groupby(items, lambda each: (one_line(each.annotation), one_line(each.description))):
        names = ", ".join(f"`{each.name}`" for each in alike if getattr(each, "name", ""))
        kind = kind[1:-1] if re.fullmatch(r"\([^()]*\)", kind) else kind
        label = f"{names} ({kind})" if names and kind else names or kind
        lines.append(f"- {label}: {text}")
    return "\n".join(lines)


def section_text(section: griffe.DocstringSection) -> str:
    if isinstance(section, griffe.DocstringSectionText):
        return section.value
    if isinstance(section, griffe.DocstringSectionExamples):
        parts = [f"```pycon\n{text}\n```" if kind.value == "examples" else text for kind, text in section.value]
        return "\n\n".join(["**Example**", *parts])
    if isinstance(section, griffe.DocstringSectionAdmonition):
        return f"**{section.title}**\n\n{section.value.description}"
    return f"**{section.kind.value.capitalize()}**\n\n{item_list(section.value)}"


def call_of(name: str, thing: object, docstring: str) -> str:
    """Return how it is called, without annotations. A class shows the parameters that its docstring describes."""
    if not callable(thing) or (inspect.isclass(thing) and "\nParameters\n" not in docstring):
        return ""
    shown = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(thing).parameters.values()
        if each.name != "self"
        and (not inspect.isclass(thing) or re.search(rf"^(\w+, )*{each.name}\b", docstring, re.M))
    ]
    call = re.sub(r"<function (\w+) at \w+>", r"\1", f"{name}{inspect.Signature(shown)}")
    lines = textwrap.fill(call, 80, subsequent_indent="    ")
    return f"```python\n{lines}\n```"


def described(name: str, thing: object, level: str) -> str:
    docstring = VALUES.get(name) or inspect.cleandoc(getattr(thing, "func", thing).__doc__)
    sections = griffe.Docstring(docstring).parse("numpy", warnings=False)
    call = call_of(name if "." in name else f"mpimcom.{name}", thing, docstring)
    return "\n\n".join(filter(None, [f"{level} {name}", call, *map(section_text, sections)])) + "\n"


def api_reference() -> str:
    public = set(mpimcom.__all__) - {"__version__"}
    groups = {heading: [name for name in names.split() if name in public] for heading, names in GROUPS.items()}
    if ungrouped := public.difference(*groups.values()):
        sys.exit(f"add {', '.join(sorted(ungrouped))} to GROUPS in tools/generate_docs.py")
    parts = [INTRODUCTION]
    for heading, names in groups.items():
        parts.append(f"## {heading}\n")
        for name in names:
            thing = getattr(mpimcom, name)
            parts.append(described(name, thing, "###"))
            for member in MEMBERS.get(name, "").split():
                parts.append(described(f"{name}.{member}", getattr(thing, member), "####"))
    return "\n".join(parts)


def main() -> None:
    manual = ROOT / "docs/config.md"
    files = {ROOT / "configs" / f"{name}.json": format_settings(settings) for name, settings in PRESETS.items()}
    files[ROOT / "docs/config.schema.json"] = (
        json.dumps(json_schema(), indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    )
    files[manual] = filled(manual.read_text(), {"keys": key_table()})
    files[ROOT / "docs/api.md"] = api_reference()
    guide = ROOT / "docs/from-pyimcom.md"
    files[guide] = filled(guide.read_text(), {"foreign-keys": foreign_key_table()})
    stale = [path for path, text in files.items() if not path.exists() or path.read_text() != text]
    if "--check" in sys.argv and stale:
        sys.exit(f"out of date: {', '.join(path.name for path in stale)}; run tools/generate_docs.py")
    for path in stale:
        path.write_text(files[path])


if __name__ == "__main__":
    main()
