"""Markdown tables, and the marked places in docs/ that tools fill with them."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def filled(text: str, tables: Mapping[str, str]) -> str:
    """Replace what stands between <!-- NAME --> and <!-- end -->."""

    def content(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{tables[match[1]]}\n<!-- end -->" if match[1] in tables else match[0]

    return re.sub(r"<!-- (?!end )([\w-]+) -->\n.*?<!-- end -->", content, text, flags=re.S)


def replace_tables(path: Path, tables: Mapping[str, str]) -> None:
    path.write_text(filled(path.read_text(), tables))
