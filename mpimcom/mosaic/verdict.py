"""Whether a coadd is good, from what was measured on its blocks. docs/verdict.md has the method and the limits."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from mpimcom.errors import ConfigError, InputError
from mpimcom.mosaic.stitching import Stitched
from mpimcom.products.measurements import MISFIT_LIMIT, RESIDUAL_LIMIT, SHAPE_LIMIT, SIZE_LIMIT, BlockMeasurements
from mpimcom.products.record import ExposureRecord
from mpimcom.spelling import listed

THIN_LIMIT = 0.5  # of the area with data
FLAGGED_LIMIT = 0.05  # of the area that is not thin
RINGING_LIMIT = 0.005  # of the unflagged area
NOISE_LIMIT = 0.2  # by which the noise may differ from ERR, as a share
_LEAST_SOURCES = 3  # for an exposure's misfit to count
_LEAST_MEASURED = 0.5  # of the blocks or the exposures, for a check to pass


class Grade(StrEnum):
    GOOD = "good"
    UNCHECKED = "unchecked"
    POOR = "poor"


_HEADLINES = {Grade.GOOD: "is good", Grade.UNCHECKED: "could not be checked in full", Grade.POOR: "needs a look"}


@dataclass(frozen=True)
class Check:
    """One test of a coadd. `value` is the figure that `text` states, or None if there is none."""

    name: str
    grade: Grade
    text: str
    value: float | None = None


@dataclass(frozen=True)
class Verdict:
    """What a coadd's own pixels say of it. Printing it gives what `mpimcom run` prints.

    Attributes
    ----------
    checks : list
        Each has a `name`, a `grade`, a sentence in `text`, and the figure of that sentence in `value`.
    """

    checks: list[Check]

    @property
    def grade(self) -> Grade:
        """The worst of the checks' grades: "good", "unchecked" or "poor"."""
        return max((check.grade for check in self.checks), key=list(Grade).index)

    @property
    def headline(self) -> str:
        return _HEADLINES[self.grade]

    def to_dict(self) -> dict[str, Any]:
        """Return the grade and the checks, as `mpimcom verdict --json` prints them."""
        return {"grade": self.grade, "checks": [asdict(check) for check in self.checks]}

    def __str__(self) -> str:
        lines = [f"  {check.name:10}{check.grade:11}{check.text}" for check in self.checks]
        return "\n".join([f"The coadd {self.headline}.", *lines])


Blocks = Mapping[str, BlockMeasurements]  # by name


def _judged(name: str, is_over_limit: bool, text: str, value: float | None, measured: int, of: int) -> Check:
    """Return a check that was `measured` on some of the blocks or the exposures."""
    if is_over_limit:
        return Check(name, Grade.POOR, text, value)
    if measured < _LEAST_MEASURED * of:
        return Check(name, Grade.UNCHECKED, f"{text} But this was measured on only {measured} of {of}.", value)
    return Check(name, Grade.GOOD, text, value)


def _in_worst_block(name: str, measured: int) -> str:
    return f" That is in {name}, the worst of {measured} blocks." if measured > 1 else ""


def _total(blocks: Iterable[BlockMeasurements], name: str) -> int:
    return sum(getattr(each, name) for each in blocks)


def _completeness(blocks: Blocks, missing: Sequence[str], stale: Mapping[int, str]) -> Check:
    faults = []
    if missing:
        names = listed(missing, 3, ", ")
        faults.append(f"{len(missing)} block(s) are missing, failed or damaged ({names}); run again.")
    if stale:
        causes = listed(list(dict.fromkeys(stale.values())), 2)
        faults.append(f"{len(stale)} block(s) are stale ({causes}); run with --update.")
    if lacking := sum(each.left_out > 0 for each in blocks.values()):
        faults.append(f"{lacking} block(s) lack an exposure that the calibration left out; the report says why.")
    empty = sum(each.area == 0 for each in blocks.values())
    if blocks and empty == len(blocks):
        faults.append("No exposure reaches it.")
    if faults:
        return Check("blocks", Grade.POOR, " ".join(faults))
    return Check("blocks", Grade.GOOD, "Every block is there." + (f" No exposure reaches {empty}." if empty else ""))


def _shear(block: BlockMeasurements) -> float:
    return math.hypot(block.star_g1 or 0, block.star_g2 or 0)


def _worst_star_ratio(block: BlockMeasurements) -> float:
    """Return the greatest of the stars' errors, each over its limit."""
    size, residual = abs(block.star_size or 0), block.star_residual or 0
    return max(size / SIZE_LIMIT, _shear(block) / SHAPE_LIMIT, residual / RESIDUAL_LIMIT)


def _stars(blocks: Blocks) -> Check:
    if not (with_stars := {name: each for name, each in blocks.items() if each.stars}):
        why = next(filter(None, (each.star_cause for each in blocks.values())), "no bright source is surely a star")
        return Check("stars", Grade.UNCHECKED, f"The PSF was not tested, since {why}.")
    name = max(with_stars, key=lambda name: _worst_star_ratio(blocks[name]))
    worst = blocks[name]
    text = (
        f"{worst.stars} star(s) differ from the stated PSF by {worst.star_size:+.2%} in size and {_shear(worst):.4f} "
        f"in shape, and their stack by up to {worst.star_residual:.1%} of its peak."
    )
    text += _in_worst_block(name, len(with_stars))
    if worst.star_cause:
        text += f" {worst.star_cause[0].upper()}{worst.star_cause[1:]}."
    return _judged("stars", _worst_star_ratio(worst) > 1, text, worst.star_size, len(with_stars), len(blocks))


def exposure_misfits(records: Iterable[ExposureRecord]) -> dict[tuple[int, int], float]:
    """Return the misfit of each exposure that has enough sources, as a mean over its blocks' records."""
    totals = defaultdict[tuple[int, int], float](float)
    sources = Counter[tuple[int, int]]()
    for record in records:
        totals[record.key] += record.misfit * record.misfit_sources
        sources[record.key] += record.misfit_sources
    return {key: totals[key] / count for key, count in sources.items() if count >= _LEAST_SOURCES}


def _exposures(records: Sequence[ExposureRecord]) -> Check:
    names = {record.key: record.file or f"obsid {record.obsid}" for record in records}
    if not (misfits := exposure_misfits(records)):
        why = "That needs `outliers` in CLEAN, and three bright sources where they overlap."
        return Check("exposures", Grade.UNCHECKED, f"The exposures were not compared with each other. {why}")
    worst_first = sorted(misfits, key=misfits.__getitem__, reverse=True)
    worst = misfits[worst_first[0]]
    text = f"The bright sources of {len(misfits)} exposures agree with the others' to {worst:.1%} or better."
    if off := [names[key] for key in worst_first if misfits[key] > MISFIT_LIMIT]:
        text = (
            f"The bright sources of {len(off)} exposure(s) differ from the others' by up to {worst:.0%} of their light "
            f"({listed(off, 3, ', ')}), so a PSF, a position or a flux scale is wrong."
        )
    return _judged("exposures", bool(off), text, worst, len(misfits), len(names))


def _depth_and_flags(blocks: Blocks) -> list[Check]:
    if not (known := [each for each in blocks.values() if each.thin is not None]):
        why = "It has no flags, which come with the letter Q of OUTMAPS."
        return [Check("depth", Grade.UNCHECKED, why), Check("flags", Grade.UNCHECKED, why)]
    area, thin_area = _total(known, "area"), _total(known, "thin")
    thin = thin_area / area
    flagged = _total(known, "flagged") / max(area - thin_area, 1)
    of_depth = f"{thin:.0%} of its area is under three exposures deep, too few to tell an outlier."
    of_flags = f"{flagged:.1%} of the deeper area is flagged for saturation, a poor PSF or an unfinished solve."
    return [
        _judged("depth", thin > THIN_LIMIT, of_depth, thin, len(known), len(blocks)),
        _judged("flags", flagged > FLAGGED_LIMIT, of_flags, flagged, len(known), len(blocks)),
    ]


def _ringing(blocks: Blocks) -> Check:
    known = [each for each in blocks.values() if each.ringing is not None]
    if not (area := _total(known, "area") - _total(known, "thin") - _total(known, "flagged")):
        why = "That needs a target PSF, the letters E and Q of OUTMAPS, noise, and some unflagged area."
        return Check("ringing", Grade.UNCHECKED, f"Rings were not looked for. {why}")
    share = _total(known, "ringing") / area
    text = f"{share:.2%} of the unflagged area lies significantly below the sky."
    if share > RINGING_LIMIT:
        text += " The exposures' PSFs may be wrong, or the target too sharp for them."
    return _judged("ringing", share > RINGING_LIMIT, text, share, len(known), len(blocks))


def _noise(blocks: Blocks) -> Check:
    if not (ratios := {name: each.noise_ratio for name, each in blocks.items() if each.noise_ratio is not None}):
        why = "That needs the Sky kernel, the letters E and Q of OUTMAPS, and enough unflagged area with noise."
        return Check("noise", Grade.UNCHECKED, f"ERR was not tested. {why}")
    name = max(ratios, key=lambda name: abs(ratios[name] - 1))
    ratio = ratios[name]
    text = f"Two halves of the exposures differ by {ratio:.2f} times what ERR predicts."
    text += _in_worst_block(name, len(ratios))
    if ratio > 1 + NOISE_LIMIT:
        text += " The exposures may have stripes, or correlated noise."
    elif ratio < 1 - NOISE_LIMIT:
        text += " The exposures' files may overstate their errors."
    return _judged("noise", abs(ratio - 1) > NOISE_LIMIT, text, ratio, len(ratios), len(blocks))


def judge(mosaic: Stitched, numbers: Sequence[int], stale: Mapping[int, str] | None = None) -> Verdict:
    """Return the verdict on some blocks. `stale` has the cause for those whose exposures have changed."""
    if not numbers:
        raise ConfigError(f"{mosaic.config.out}: no block of the mosaic is chosen")
    blocks: dict[str, BlockMeasurements] = {}
    records: list[ExposureRecord] = []
    missing = []
    for number in numbers:
        name = mosaic.config.geometry(number).name
        try:
            mosaic.require_block(number)
            block = mosaic.block(number)
            records += block.records
            blocks[name] = block.measurements
        except InputError:
            missing.append(name)
    being_replaced = dict.fromkeys(mosaic.superseded.intersection(numbers), "a new run has begun to replace them")
    completeness = _completeness(blocks, missing, {**(stale or {}), **being_replaced})

    blocks = {name: each for name, each in blocks.items() if each.area != 0}
    checks = [_stars(blocks), _exposures(records), *_depth_and_flags(blocks), _ringing(blocks), _noise(blocks)]
    if all(each.area is None for each in blocks.values()):
        why = "The blocks are PyIMCOM's or an earlier version's, and hold no measurements."
        checks = [Check(each.name, Grade.UNCHECKED, why if blocks else "There are no data.") for each in checks]
    return Verdict([completeness, *checks])
