"""The files that a folder or an association holds, and names that tell them apart."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from mpimcom.errors import InputError, reading
from mpimcom.exposures.associations import Association, read_association
from mpimcom.files import Location, is_input_file
from mpimcom.remote import Remote

Source = Location | Association  # a folder, an association's file, or a list of members that a caller gave


def as_association(source: Source) -> Association | None:
    """Return None for a folder."""
    if isinstance(source, Association):
        return source
    return read_association(source) if is_input_file(source) else None


def folder_of(source: Source) -> Location:
    """Return the folder itself, or the one that an association lies in."""
    if isinstance(source, Association):
        return source.path.parent
    return source.parent if is_input_file(source) else source


def matching_files(folder: Location, pattern: str) -> Iterator[tuple[re.Match[str], Location]]:
    """Return the files whose whole name fits a pattern, sorted by name."""
    if isinstance(folder, Remote):
        names = folder.names()
    else:
        with reading(folder):
            names = sorted(os.listdir(folder)) if os.path.isdir(folder) else None
    if names is None:
        raise InputError(f"{folder}: no such folder (INDATA)")
    return ((match, folder / name) for name in names if (match := re.fullmatch(pattern, name)))


def listed_files(source: Source, pattern: str) -> list[Any]:
    """Return an association's members, or the files of a folder whose names fit a pattern."""
    if association := as_association(source):
        association.require_members()
        return list(association.members)
    return [path for _, path in matching_files(folder_of(source), pattern)]


def with_twins(paths: Sequence[Any], pattern: str, replacement: str) -> dict[Any, Any]:
    """Return for each of some files the other, in its folder, whose name has `replacement` where it has `pattern`."""

    def key(path: Any, name: str) -> tuple[str, str]:
        return str(getattr(path, "parent", "")), re.sub(r"\.(gz|fz|bz2)$", "", name)

    by_name = {key(path, path.name): path for path in paths}
    twins = {path: by_name.get(key(path, re.sub(pattern, replacement, path.name))) for path in paths}
    return {path: twin for path, twin in twins.items() if twin is not None and twin != path}


def distinct_names(paths: Sequence[Any], source: Source) -> dict[Any, str]:
    """Return each file's name, with its folder where another file of the list has the same one."""
    counts = Counter(path.name for path in paths)
    home = str((source.path if isinstance(source, Association) else source).parent)
    names = {path: os.path.relpath(str(path), home) if counts[path.name] > 1 else path.name for path in paths}
    counts = Counter(names.values())
    for path, name in names.items():
        if counts[name] > 1 and isinstance(path, Remote):  # an archive that takes the file's name in the query
            names[path] = f"{path.name}_{hashlib.sha256(path.query.encode()).hexdigest()[:8]}"
    return names
