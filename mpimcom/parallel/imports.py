"""One rank finds and reads Python's modules, and sends them to the rest.

Thousands of ranks that each search for and open thousands of files can bring a shared file system down.
"""

import marshal
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib.machinery import ExtensionFileLoader, ModuleSpec, SourceFileLoader
from types import CodeType
from typing import NamedTuple, TypeVar, cast

from mpimcom.parallel.team import Team

T = TypeVar("T")

_FEW_RANKS = 4


class _Module(NamedTuple):
    origin: str
    folders: list[str] | None  # of a package
    code: bytes | None  # None for an extension, which the system must load from its file


class _SentLoader(SourceFileLoader):
    """But for the source of its code it is the usual loader, so resources, tracebacks and numba's cache still work."""

    def __init__(self, name: str, path: str, code: bytes) -> None:
        super().__init__(name, path)
        self._code: bytes | None = code

    def get_code(self, fullname: str | None) -> CodeType | None:
        code, self._code = self._code, None
        return marshal.loads(code) if code else super().get_code(self.name)


class _SentFinder:
    def __init__(self) -> None:
        self.modules: dict[str, _Module] = {}

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if (module := self.modules.pop(name, None)) is None:
            return None
        origin, code = module.origin, module.code
        loader = _SentLoader(name, origin, code) if code else ExtensionFileLoader(name, origin)
        spec = ModuleSpec(name, loader, origin=origin)
        spec.submodule_search_locations, spec.has_location = module.folders, True
        return spec


_finder = _SentFinder()


def _pack(names: set[str]) -> dict[str, _Module]:
    """Modules that other hooks loaded, or that are another's alias, are left for each rank to find."""
    packed = {}
    for name in names:
        with suppress(AttributeError, KeyError, ImportError, OSError):
            spec = object.__getattribute__(sys.modules[name], "__spec__")  # which does not wake a lazy module
            if spec.name == name and type(spec.loader) in (SourceFileLoader, ExtensionFileLoader):
                code = marshal.dumps(spec.loader.get_code(name)) if type(spec.loader) is SourceFileLoader else None
                folders = spec.submodule_search_locations
                packed[name] = _Module(spec.origin, None if folders is None else list(folders), code)
    return packed


def imports_side_by_side(team: Team) -> bool:
    """Collective. A few ranks on one host share its cache of the files, and need not wait for their leader."""
    return team.size <= _FEW_RANKS and len(set(team.hosts)) == 1


def sharing_imports(team: Team, work: Callable[[], T], load_code: Callable[[], object] = lambda: None) -> T:
    """Collective. Like `Team.by_leader`, but the others also get the modules that the leader imported meanwhile.

    `load_code` is as much of the work's importing as the others could do at the same time.
    """
    if imports_side_by_side(team):
        return team.broadcast(team.together(work if team.leads else cast(Callable[[], T], load_code)))
    before = set(sys.modules)
    result = team.together(lambda: work() if team.leads else None)
    path, modules = team.broadcast((sys.path, _pack(set(sys.modules) - before)) if team.leads else None)
    if not team.leads and path == sys.path:  # on another installation the leader's files may not exist
        _finder.modules |= modules
        if _finder not in sys.meta_path:
            sys.meta_path.insert(0, _finder)
    return team.broadcast(result)
