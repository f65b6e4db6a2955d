"""The order of imports, which docs/architecture.md describes."""

import ast
import re

import pytest

from mpimcom import Config, load_config
from tests.support import ROOT

PACKAGE = ROOT / "mpimcom"
ORDER = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
TOP = {"api", "__init__", "__main__"}  # the other loose modules are the foundation
NUMERICS = {"kernels", "cleaning", "psf"}
NOT_IN_NUMERICS = (
    "mpimcom.config",
    "mpimcom.exposures",
    "mpimcom.instruments",
    "mpimcom.layers",
    "mpimcom.files",
    "mpi4py",
    "h5py",
    "astropy",
)
MODULES = sorted(PACKAGE.rglob("*.py"))


def imports(path):
    """Those inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def home(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def level(name):
    return ORDER.index(name) if name in ORDER else len(ORDER) if name in TOP else -1


def offences(rule):
    return [f"{path.relative_to(ROOT)}: {name}" for path in MODULES for name in imports(path) if rule(path, name)]


def test_the_manual_lists_every_package():
    assert sorted(ORDER) == sorted({home(path) for path in MODULES if path.parent != PACKAGE})


def test_a_package_imports_only_from_those_above_it():
    assert not offences(
        lambda path, name: name.startswith("mpimcom.") and level(name.split(".")[1]) > level(home(path))
    )


def test_numerics_know_nothing_of_files_ranks_or_the_config():
    assert not offences(lambda path, name: home(path) in NUMERICS and name.startswith(NOT_IN_NUMERICS))


def test_parallel_knows_no_astronomy():
    astronomy = tuple(f"mpimcom.{name}." for name in ORDER if name != "parallel")
    assert not offences(lambda path, name: home(path) == "parallel" and name.startswith(astronomy))


@pytest.mark.parametrize("one, other", [("sky", "stamps"), ("stamps", "sky")])
def test_the_families_of_kernels_stand_apart(one, other):
    assert not offences(lambda path, name: path.parent.name == one and name.startswith(f"mpimcom.kernels.{other}"))


def test_only_instruments_know_a_telescope():
    """Two things are Roman's by their nature: its simulated scenes, and its Level 3 files."""

    def is_offence(path, name):
        is_exempt = home(path) in ("instruments", "simulation") or path == PACKAGE / "mosaic/export.py"
        is_telescope = re.match(r"mpimcom\.instruments\.(roman|hst|jwst|spitzer)|galsim\.roman", name)
        return is_telescope and not is_exempt

    assert not offences(is_offence)
    others = [path for path in MODULES if home(path) not in ("instruments", "simulation")]
    with_size = {str(path.relative_to(PACKAGE)) for path in others if re.search(r"\b4088\b", path.read_text())}
    assert with_size <= {"config/model.py", "exposures/exposure.py"}  # the defaults of released keys and plug-ins


def test_geometry_holds_no_config():
    geometry = load_config(ROOT / "configs/production-H158.json").geometry(0)
    assert not any(isinstance(value, Config) for value in [*vars(geometry).values(), *vars(geometry.grid).values()])
