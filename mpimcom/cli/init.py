"""mpimcom init"""

import json
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpimcom.cli import common
from mpimcom.config import typed
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.config.model import Settings

_QUESTIONS = (
    "INDATA", "OBSFILE", "FILTER", "INPSF", "PMASK", "CMASK", "EXTRAINPUT", "CTR", "BLOCK", "OUTSIZE", "FADE", "PAD",
    "OUTPSF", "EXTRASMOOTH", "KAPPAC", "LAKERNEL", "INPAD", "OUTMAPS", "OUT",
)  # fmt: skip
_LISTS = ("INDATA", "INPSF", "CTR", "OUTSIZE", "KAPPAC", "EXTRAINPUT")
_PATHS = ("INDATA", "OBSFILE", "INPSF", "PMASK")


def _answer(name: str, text: str) -> Any:
    """A list may be typed as JSON, or as words with spaces or commas between them."""
    from mpimcom.config.parsing import parse_value

    if name not in _LISTS or text.startswith("["):
        return parse_value(text)
    try:
        if name == "CTR":
            return [typed.degrees(part, axis == 0) for axis, part in enumerate(typed.position_parts(text))]
        words = shlex.split(text if name == "EXTRAINPUT" else text.replace(",", " "))
    except ValueError as error:
        raise ConfigError(f"{name}: {error}") from None
    return [word.rstrip(",") if name == "EXTRAINPUT" else parse_value(word) for word in words]


def _ask(settings: "Settings", fixed: "Settings") -> "Settings":
    from mpimcom.config.model import KEYS
    from mpimcom.config.presets import recommended_target
    from mpimcom.planning.proposal import PLACEHOLDERS
    from mpimcom.planning.settings import load_config

    print("Press Enter to take the value in brackets. Separate a list's values with spaces.")
    is_kappa_open = False  # one that the user left at its default follows the kernel, which is asked later
    for name in (name for name in _QUESTIONS if name not in fixed):
        known = load_config(PLACEHOLDERS | {"FADE": 0} | settings)
        offered = {key: PLACEHOLDERS[key] for key in ("BLOCK", "OUTSIZE", "OUT", "INPSF")}
        offered |= recommended_target(known.filter, known.kernel) | settings
        default = offered.get(name, None if KEYS[name].is_required() else KEYS[name].default)
        print(f"\n{KEYS[name].description}")
        while True:
            try:
                text = input(f"{name} [{'required' if default is None else json.dumps(default)}]: ").strip()
                if not text and default is None:
                    raise ConfigError(f"{name} is required")
                value = _answer(name, text) if text else default
                checked = load_config(PLACEHOLDERS | {"FADE": 0} | settings | {name: value}).to_dict()[name]
                break
            except EOFError:
                raise ConfigError(f"the answers ended at {name}; nothing was written") from None
            except ConfigError as error:
                print(f"  {str(error).removeprefix('config: ')}")
        path = (checked[0] if isinstance(checked, list) else checked) if name in _PATHS else ""
        if path and not os.path.exists(path):
            print(f"  note: {path} does not exist on this machine")
        if name == "KAPPAC" and not text and name not in settings:
            is_kappa_open = True
        settings = settings | {name: value}
        if name == "LAKERNEL" and is_kappa_open:
            settings["KAPPAC"] = recommended_target(known.filter, checked)["KAPPAC"]
    return settings


def init(
    folder: Annotated[
        Path | None, typer.Argument(help="A folder of exposures, or an association, to propose a config for.")
    ] = None,
    preset: Annotated[str | None, typer.Option(help="Start from a published run, such as production-H158.")] = None,
    assignments: common.Assignments = None,
    size: Annotated[
        str | None, typer.Option(help="With exposures: the mosaic's side in arcsec, or as 2arcmin.")
    ] = None,
    ask: Annotated[bool, typer.Option("--ask", help="Ask about each setting, even with a folder or preset.")] = False,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")] = Path("config.json"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
    schema: Annotated[bool, typer.Option("--schema", help="Print the config's JSON Schema instead.")] = False,
) -> None:
    """Write a config: from a folder of exposures or an association, from a preset and --set, or by asking."""
    from mpimcom.config.parsing import format_settings, parse_assignments
    from mpimcom.config.presets import PRESETS
    from mpimcom.config.reference import json_schema
    from mpimcom.config.values import spelt
    from mpimcom.files import write_text
    from mpimcom.planning.proposal import propose
    from mpimcom.planning.settings import load_config
    from mpimcom.products.protection import require_replaceable

    if schema:
        return print(json.dumps(json_schema(), indent=2, ensure_ascii=False))
    if output.exists() and not overwrite:
        raise ConfigError(f"{output} exists; name another file with -o, or pass --overwrite")
    if output.suffix.lower() == ".toml":
        raise ConfigError(f"{output}: init writes JSON; give the file the ending .json")
    if folder and preset:
        raise ConfigError("give a folder or --preset, not both")
    require_replaceable(output, [], may_be_config=True)
    common.require_suffix(output, (".json", ".txt"), "JSON")
    given, side = parse_assignments(assignments or []), None if size is None else common.parse_size(size, 1, 1e5)
    try:
        settings = PRESETS[spelt(preset, PRESETS)] if preset else propose(folder, given, side) if folder else {}
    except ValueError as error:
        raise ConfigError(f"--preset: {error}") from None
    settings = settings | given
    if ask or not settings:
        settings = _ask(settings, given)
    require_replaceable(output, [load_config(settings)], may_be_config=True)
    write_text(output, format_settings(settings))
    print(format_settings(settings), f"wrote {output}; next: mpimcom check {shlex.quote(str(output))}", sep="")
