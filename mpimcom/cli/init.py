"""mpimcom init"""

import json
import os
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mpimcom import typed
from mpimcom.cli import common
from mpimcom.errors import ConfigError

if TYPE_CHECKING:
    from mpimcom.config.keys import Settings
    from mpimcom.files import Location

_QUESTIONS = (
    "INDATA", "OBSFILE", "FILTER", "INPSF", "PMASK", "CMASK", "EXTRAINPUT", "CTR", "BLOCK", "OUTSIZE", "FADE", "PAD",
    "OUTPSF", "EXTRASMOOTH", "KAPPAC", "LAKERNEL", "INPAD", "OUTMAPS", "OUT",
)  # fmt: skip
_LISTS = ("INDATA", "INPSF", "CTR", "OUTSIZE", "KAPPAC", "EXTRAINPUT")
_PATHS = ("INDATA", "OBSFILE", "INPSF", "PMASK")
_OFFERED = {"INPSF": "roman", "BLOCK": 1, "OUTSIZE": [48, 32, 0.0390625], "OUT": "out/coadd"}
# Each answer is checked in a whole config, where these stand for the answers that are still to come.
_UNANSWERED = _OFFERED | {"INDATA": ["in", "anlsim"], "FILTER": 0, "INPSF": "stars", "CTR": [0, 0], "FADE": 0}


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
    from mpimcom.planning.loading import load_config

    print("Press Enter to take the value in brackets. Separate a list's values with spaces.")
    is_kappa_open = False  # one that the user left at its default follows the kernel, which is asked later
    for name in (name for name in _QUESTIONS if name not in fixed):
        known = load_config(_UNANSWERED | settings)
        target = known.instrument.usual_target(known.band)
        offered = _OFFERED | dict(known.instrument.default_settings) | target.settings(known.kernel.is_tiled) | settings
        default = offered.get(name, None if KEYS[name].is_required() else KEYS[name].default)
        print(f"\n{KEYS[name].description}")
        while True:
            try:
                text = input(f"{name} [{'required' if default is None else json.dumps(default)}]: ").strip()
                if not text and default is None:
                    raise ConfigError(f"{name} is required")
                value = _answer(name, text) if text else default
                checked = load_config(_UNANSWERED | settings | {name: value}).to_dict()[name]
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
            settings["KAPPAC"] = target.settings(for_sky=checked == "Sky")["KAPPAC"]
    return settings


def _size(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    sides = [common.parse_size(side, 0.1, 1e5) for side in re.split(r"\s*[x×X]\s*", text, maxsplit=1)]
    return sides[0], sides[-1]


def _associations(folder: "Location") -> list[Path]:
    """Those of a folder that holds no exposures of its own, or more than one association."""
    if not (isinstance(folder, Path) and folder.is_dir()):
        return []
    found = sorted(folder.glob("*asn.json"))
    has_exposures = any(path.suffix.lower() in (".asdf", ".fits", ".gz", ".fz") for path in found and folder.iterdir())
    return found if len(found) > 1 or not has_exposures else []


def _proposed(
    folder: "Location", given: "Settings", size: str | None, bands: str | None, like: Path | None, output: Path | None
) -> tuple[dict[Path, "Settings"], str]:
    """Return the configs to write, and the table of the files. Several are named after their bands or associations."""
    from mpimcom.exposures.inputs import Inputs
    from mpimcom.mosaic.other_grids import OtherGrid
    from mpimcom.planning.accounts import accounts_of, format_accounts, merged
    from mpimcom.planning.loading import load_config
    from mpimcom.planning.proposal import Wishes, propose

    if like and size:
        raise ConfigError("--like sets the mosaic's size, so --size cannot")
    if bands and "FILTER" in given:
        raise ConfigError("give --bands or FILTER, not both")
    chosen, other = re.findall(r"[^\s,]+", bands or ""), load_config(like) if like else None
    cover = OtherGrid.of(given["OUTWCS"]).field if given.get("OUTWCS") else None
    wishes = Wishes(given, _size(size), chosen, other, cover)
    associations = _associations(folder)
    configs = {}
    accounts = []
    sources: list[Location] = [*associations] or [folder]
    for source in sources:
        for band, proposed, footprints in propose(Inputs(source), wishes):
            settings, suffix = proposed | given, f"_{band}" if bands else ""
            if associations:
                name = Path(source.name).stem.removesuffix("_asn") + suffix
                path = (output or Path("configs")) / f"{name}.json"
                settings["OUT"] = str(Path(given["OUT"]).parent / name if "OUT" in given else Path("out") / name)
            else:
                path = output or Path("config.json")
                path = path.with_name(path.stem + suffix + path.suffix)
                settings["OUT"] += suffix
                if other and "OUT" not in given and Path(settings["OUT"]) == Path(other.out):
                    settings["OUT"] += f"_{band}" if band != other.band else "_2"
            configs[path] = settings
            accounts.append(accounts_of(load_config(settings), footprints))
    return configs, format_accounts(merged(*accounts))


def _for_shear(settings: "Settings") -> "Settings":
    from mpimcom.planning.loading import load_config

    config = load_config(settings)
    layers = list(dict.fromkeys([*config.extra_layers, "skynoise1"]))
    return settings | {"EXTRAINPUT": layers, "OUTMAPS": "".join(dict.fromkeys(config.requested_maps + "USEQDM"))}


def _require_free(output: Path, overwrite: bool) -> None:
    from mpimcom.products.protection import require_replaceable

    if output.exists() and not overwrite:
        raise ConfigError(f"{output} exists; name another file with -o, or pass --overwrite")
    if output.suffix.lower() == ".toml":
        raise ConfigError(f"{output}: init writes JSON; give the file the ending .json")
    require_replaceable(output, [], may_be_config=True)
    common.require_suffix(output, (".json", ".txt"), "JSON")


def init(
    source: Annotated[
        str | None,
        typer.Argument(metavar="[FOLDER]", help="A folder of exposures, an association, or a folder of associations."),
    ] = None,
    preset: Annotated[str | None, typer.Option(help="Start from a published run, such as production-H158.")] = None,
    assignments: common.Assignments = None,
    size: Annotated[
        str | None, typer.Option(help="With exposures: the mosaic's side in arcsec, or as 2arcmin, or as 90x40.")
    ] = None,
    bands: Annotated[
        str | None, typer.Option(help="all, or a list: a config for each band, on one grid and with one PSF.")
    ] = None,
    like: Annotated[Path | None, typer.Option(help="Take the grid and the PSF of this config.")] = None,
    shear: Annotated[
        bool, typer.Option("--shear", help="Add the noise layer and the maps for shear codes and for detection.")
    ] = False,
    ask: Annotated[bool, typer.Option("--ask", help="Ask about each setting, even with a folder or preset.")] = False,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="The file to write: config.json. For associations, a folder: configs."),
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
    schema: Annotated[bool, typer.Option("--schema", help="Print the config's JSON Schema instead.")] = False,
) -> None:
    """Write a config for a folder of exposures.

    It also takes an association, or a preset and --set. With none of those, it asks about each main setting.
    """
    from mpimcom.config.model import with_public_paths
    from mpimcom.config.parsing import format_settings, parse_assignments
    from mpimcom.config.reference import json_schema
    from mpimcom.files import location_of, write_text
    from mpimcom.instruments.formats import PRESETS
    from mpimcom.planning.loading import load_config
    from mpimcom.products.protection import require_replaceable
    from mpimcom.spelling import spelt

    if schema:
        return print(json.dumps(json_schema(), indent=2, ensure_ascii=False))
    folder = location_of(source) if source else None
    if folder and preset:
        raise ConfigError("give a folder or --preset, not both")
    if (bands or like) and not folder:
        raise ConfigError("--bands and --like need a folder of exposures, or an association")
    if not (bands or (folder and _associations(folder))):
        _require_free(output or Path("config.json"), overwrite)
    given = parse_assignments(assignments or [])
    if folder:
        configs, table = _proposed(folder, given, size, bands, like, output)
        print(table, end="\n\n")
    else:
        try:
            configs = {output or Path("config.json"): (dict(PRESETS[spelt(preset, PRESETS)]) if preset else {}) | given}
        except ValueError as error:
            raise ConfigError(f"--preset: {error}") from None
    configs = {path: _ask(settings, given) if ask or not settings else settings for path, settings in configs.items()}
    configs = {path: _for_shear(settings) if shear else settings for path, settings in configs.items()}
    for path, settings in configs.items():
        _require_free(path, overwrite)
        require_replaceable(path, [load_config(settings)], may_be_config=True)
    for path, settings in configs.items():
        write_text(path, format_settings(settings))
    names = [str(path) for path in configs]
    named = shlex.join(names) if len(names) <= 8 else shlex.quote(str(Path(names[0]).parent))
    shown = format_settings(with_public_paths(settings)) if len(configs) == 1 else ""
    print(shown, f"wrote {', '.join(names) if len(names) <= 8 else len(names)}; next: mpimcom check {named}", sep="")
