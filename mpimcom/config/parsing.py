"""Config files and `--set` values as people type them, turned into plain dictionaries."""

import json
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import json5

from mpimcom.errors import ConfigError, InputError, one_line
from mpimcom.files import read_text

MAX_CONFIG_BYTES = 128 * 1024
# Strings and comments are matched first, so that what is inside them stays as it is.
_TOKENS = re.compile(
    r""""(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'|//[^\n]*|/\*.*?\*/|#[^\n]*|\b(?:True|False|None)\b""", re.S
)
_PYTHON_WORDS = {"True": "true", "False": "false", "None": "null"}


def upper_keys(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for name, value in pairs:
        name = str(name).strip().upper()
        if name in settings:
            raise ConfigError(f"{name} is given twice")
        settings[name] = value
    return settings


def _loose_json(text: str) -> Any:
    def plain(token: re.Match[str]) -> str:
        return "" if token[0].startswith("#") else _PYTHON_WORDS.get(token[0], token[0])

    try:
        return json.loads(text, object_pairs_hook=upper_keys)
    except json.JSONDecodeError:
        return json5.loads(_TOKENS.sub(plain, text), object_pairs_hook=upper_keys)


def _toml(text: str) -> dict[str, Any]:
    try:
        return upper_keys(tomllib.loads(text).items())
    except tomllib.TOMLDecodeError:
        upper_keys((name, None) for name in re.findall(r"^\s*(\w+)\s*=", text, re.M))  # names a repeated key
        raise


def read_settings(path: Path) -> dict[str, Any]:
    """Read a JSON or TOML file. Keys come back in upper case."""
    try:
        text = read_text(path, MAX_CONFIG_BYTES)
    except InputError as error:
        raise ConfigError(str(error)) from None
    if not text.strip():
        raise ConfigError(f"{path}: the file is empty")
    is_toml = path.suffix.lower() == ".toml" or re.match(r"(?:\s|#[^\n]*\n)*+\w+\s*=", text) is not None
    try:
        settings = _toml(text) if is_toml else _loose_json(text)
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        hint = "; it has curly quotes, which must be straight" if re.search("[“”‘’]", text) else ""
        cause = one_line(error).replace("<string>:", "line ")
        raise ConfigError(f"{path}: not valid {'TOML' if is_toml else 'JSON'}: {cause}{hint}") from None
    if not isinstance(settings, dict):
        raise ConfigError(f'{path}: expected settings in braces, such as {{"BLOCK": 1}}')
    return settings


def parse_value(text: str) -> Any:
    """Read a value typed on a command line: JSON where it is that, else plain text."""
    text = text.strip()
    try:
        return _loose_json(text)
    except (ValueError, RecursionError):
        if text.startswith("[") and text.endswith("]"):  # a shell has removed the quotes inside
            return [parse_value(part) for part in text[1:-1].split(",")]
        return text


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    pairs = []
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals or not name.strip():
            raise ConfigError(f"--set {assignment}: expected KEY=VALUE")
        pairs.append((name, parse_value(value)))
    return upper_keys(pairs)


def format_settings(settings: dict[str, Any]) -> str:
    """Return JSON with one key to a line."""
    lines = (f"  {json.dumps(name)}: {json.dumps(value, ensure_ascii=False)}" for name, value in settings.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"
