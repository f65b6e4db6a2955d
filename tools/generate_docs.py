#!/usr/bin/env python3
"""Write the files that come from the config model: the JSON Schema, the table of keys, and configs/;
and the reference of the Python API, from its docstrings.

With --check, write nothing, and fail if any is out of date.
"""

import inspect
import json
import sys
from pathlib import Path

from doc_tables import filled

import mpimcom
from mpimcom.config.parsing import format_settings
from mpimcom.config.reference import foreign_key_table, json_schema, key_table
from mpimcom.instruments.roman.presets import PRESETS

ROOT = Path(__file__).resolve().parents[1]


MEMBERS = {
    "Mosaic": "image for_shear psf_at read window_at extent",
    "Block": "layer map wcs no_data noise_correlation aperture_factor exposures inputs weights verify",
    "Config": "to_dict native_arcsec flux_unit maps",
    "Cutout": "of",
    "Exposure": "find wcs read timing",
    "Analysis": "lensing statistics correlations",
    "Sheared": "wcs",
}
VALUES = {"ROMAN": "The `Instrument` of Roman's Wide Field Instrument, for a format of your own."}


def described(name: str, thing: object, level: str) -> str:
    call = ""
    if inspect.isroutine(thing) and callable(thing) or name == "Mosaic":
        signature = inspect.signature(thing)
        bare = [each.replace(annotation=each.empty) for each in signature.parameters.values() if each.name != "self"]
        call = str(inspect.Signature(bare))
    text = inspect.cleandoc(getattr(getattr(thing, "func", thing), "__doc__", None) or "")
    text = VALUES.get(name, text)
    return f"{level} `{name}{call}`\n\n{text}\n".rstrip() + "\n"


def api_reference() -> str:
    parts = ["# Python reference\n\nThe names in `mpimcom.__all__`. The modules beneath are not public.\n"]
    for name in sorted(set(mpimcom.__all__) - {"__version__"}, key=lambda name: (name[0].isupper(), name)):
        parts.append(described(name, thing := getattr(mpimcom, name), "##"))
        parts += [described(f"{name}.{each}", getattr(thing, each), "###") for each in MEMBERS.get(name, "").split()]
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
