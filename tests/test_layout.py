"""The order of imports, which docs/architecture.md describes. Each rule is also shown to catch a planted offence."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

import mpimcom
from mpimcom.instruments.roman import bands, facts
from tests.support import ROOT

PACKAGE = ROOT / "mpimcom"
ORDER = re.findall(r"^\| `([a-z]+)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
TOP = {"__init__", "__main__"}  # the other loose modules are the foundation
SOURCES = {str(path.relative_to(PACKAGE)): path.read_text() for path in sorted(PACKAGE.rglob("*.py"))}

NUMERICS = ("kernels/", "psf/", "sources/", "model/tile/")
NOT_IN_NUMERICS = ("mpimcom.exposures", "mpimcom.files", "mpi4py", "h5py", "astropy")

# Roman's by their nature: its simulated scenes, and its Level 3 files.
ROMANS_OWN = ("instruments/roman/", "simulation/", "cli/simulate.py", "products/level3.py", "mosaic/export.py")
ROMANS_NUMBERS = {facts.DETECTOR_SIDE, facts.NATIVE_PIXEL_ARCSEC, facts.MIRROR_M, facts.FIELD_RADIUS_MM, 0.0390625}
ROMANS_NAMES = {*bands.FILTERS, *bands.MISSION_NAMES.values(), "roman", "roman_l2", "anlsim", "dc2_imsim", "L2_2506"}
NAMED_ONCE = {
    "config/inputs.py": {0.11},  # the unit of length of PyIMCOM's configs
    "planning/sharpness.py": {0.11},  # a frequency, which only happens to have that value
    "instruments/jwst.py": {0.11},  # MIRI's pixel
    "instruments/formats.py": {"roman_l2", "anlsim", "dc2_imsim", "L2_2506"},  # the table of all the formats
    "cli/init.py": {"roman", "anlsim", 0.0390625},  # the answers that `init --ask` offers
}


def home(name):
    return name.split("/")[0].removesuffix(".py")


def level(package):
    return ORDER.index(package) if package in ORDER else len(ORDER) if package in TOP else -1


def imports(source):
    """Those inside functions, and those for annotations alone, count too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def imports_from_below(name, source):
    own = [each for each in imports(source) if each.startswith("mpimcom.")]
    return [each for each in own if level(each.split(".")[1]) > level(home(name))]


def config_below_planning(name, source):
    if level(home(name)) >= level("planning") or home(name) in ("config", "products"):
        return []
    return [each for each in imports(source) if each.startswith("mpimcom.config")]


def files_in_numerics(name, source):
    return [each for each in imports(source) if name.startswith(NUMERICS) and each.startswith(NOT_IN_NUMERICS)]


def astronomy_in_parallel(name, source):
    astronomy = tuple(f"mpimcom.{package}." for package in ORDER if package != "parallel")
    return [each for each in imports(source) if home(name) == "parallel" and each.startswith(astronomy)]


def other_family_of_kernels(name, source):
    other = {"sky": "stamps", "stamps": "sky"}.get(name.split("/")[-2] if "/" in name else "")
    return [each for each in imports(source) if other and each.startswith(f"mpimcom.kernels.{other}")]


def telescope_outside_instruments(name, source):
    if name.startswith(("instruments/", "__init__", *ROMANS_OWN)):
        return []
    return [
        each
        for each in imports(source)
        if re.match(r"mpimcom\.instruments\.(roman|hst|jwst|spitzer)|galsim\.roman", each)
    ]


def romans_facts_elsewhere(name, source):
    if name.startswith(ROMANS_OWN):
        return []
    constants = {node.value for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Constant)}
    in_its_files = {text for text in constants if isinstance(text, str) and re.match(r"roman\.|WFI\b|WFI\d", text)}
    return sorted(map(str, (constants & (ROMANS_NUMBERS | ROMANS_NAMES) | in_its_files) - NAMED_ONCE.get(name, set())))


PLANTED = [
    (imports_from_below, "psf/model.py", "def f():\n    from mpimcom.run.job import Job"),
    (config_below_planning, "coadding/reading.py", "from mpimcom.config.model import Config"),
    (config_below_planning, "model/mosaic/solver.py", "if TYPE_CHECKING:\n    import mpimcom.config.keys"),
    (files_in_numerics, "model/tile/scene.py", "from astropy.io import fits"),
    (astronomy_in_parallel, "parallel/team.py", "from mpimcom.geometry.window import Window"),
    (other_family_of_kernels, "kernels/sky/tile.py", "from mpimcom.kernels.stamps import blas"),
    (telescope_outside_instruments, "planning/index.py", "from mpimcom.instruments.roman.facts import DETECTOR"),
    (romans_facts_elsewhere, "exposures/exposure.py", "SIDE = 4088"),
    (romans_facts_elsewhere, "planning/proposal.py", "is_usual = band == 'H158'"),
    (romans_facts_elsewhere, "exposures/asdf_files.py", "wcs = node('roman.meta.wcs')"),
]
RULES = list(dict.fromkeys(rule for rule, _, _ in PLANTED))


@pytest.mark.parametrize("rule", RULES)
def test_the_source_keeps_the_rule(rule):
    assert not {name: found for name, source in SOURCES.items() if (found := rule(name, source))}


@pytest.mark.parametrize("rule, name, offence", PLANTED)
def test_the_rule_catches_a_planted_offence(rule, name, offence):
    assert rule(name, f"{SOURCES[name]}\n{offence}\n")


def import_cycle(sources):
    modules = {"mpimcom." + name.removesuffix(".py").replace("/", "."): source for name, source in sources.items()}
    graph = {
        module: {each if each in modules else each.rpartition(".")[0] for each in imports(source)} & modules.keys()
        for module, source in modules.items()
    }
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_no_import_makes_a_cycle():
    assert import_cycle(SOURCES) is None


def test_a_planted_cycle_is_found():
    planted = SOURCES["exposures/astrometry.py"] + "\nfrom mpimcom.exposures.exposure import Exposure"
    assert "mpimcom.exposures.exposure" in import_cycle(SOURCES | {"exposures/astrometry.py": planted})


def test_the_manual_lists_every_package():
    assert sorted(ORDER) == sorted({home(name) for name in SOURCES if "/" in name})


@pytest.mark.slow
def test_every_tool_still_imports():
    need_peers = ("check_romanisim", "draw_comparison", "run_metadetect")
    names = ", ".join(path.stem for path in sorted((ROOT / "tools").glob("*.py")) if path.stem not in need_peers)
    done = subprocess.run([sys.executable, "-c", f"import {names}"], cwd=ROOT / "tools", capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_citation_has_the_version():
    assert f"\nversion: {mpimcom.__version__}\n" in (ROOT / "CITATION.cff").read_text()
