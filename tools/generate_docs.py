#!/usr/bin/env python3
"""Write the files that come from the config model: the JSON Schema, the table of keys, and configs/.

With --check, write nothing, and fail if any is out of date.
"""

import json
import sys
from pathlib import Path

from doc_tables import filled

from mpimcom.config.parsing import format_settings
from mpimcom.config.presets import PRESETS
from mpimcom.config.reference import foreign_key_table, json_schema, key_table

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    manual = ROOT / "docs/config.md"
    files = {ROOT / "configs" / f"{name}.json": format_settings(settings) for name, settings in PRESETS.items()}
    files[ROOT / "docs/config.schema.json"] = (
        json.dumps(json_schema(), indent=1, ensure_ascii=False, sort_keys=True) + "\n"
    )
    files[manual] = filled(manual.read_text(), {"keys": key_table()})
    guide = ROOT / "docs/from-pyimcom.md"
    files[guide] = filled(guide.read_text(), {"foreign-keys": foreign_key_table()})
    stale = [path for path, text in files.items() if not path.exists() or path.read_text() != text]
    if "--check" in sys.argv and stale:
        sys.exit(f"out of date: {', '.join(path.name for path in stale)}; run tools/generate_docs.py")
    for path in stale:
        path.write_text(files[path])


if __name__ == "__main__":
    main()
