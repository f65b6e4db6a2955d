"""Whether a coadd is good, from what was measured on its blocks. docs/verdict.md has the method and the limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Any

from mpimcom.coadding.misfits import MISFIT_LIMIT
from mpimcom.coadding.star_check import RESIDUAL_LIMIT, SHAPE_LIMIT, SIZE_LIMIT
from mpimcom.errors import InputError
from mpimcom.mosaic.stitching import Stitched
from mpimcom.products.checks import BlockChecks
from mpimcom.products.record import ExposureRecord
from mpimcom.spelling import listed

THIN_LIMIT = 0.5  # of the area with data
FLAGGED_LIMIT = 0.05  # of the area that is not thin
RINGING_LIMIT = 0.005  # of the unflagged area
NOISE_LIMIT = 0.2  # by which the noise may differ from ERR, as a share
_LEAST_SOURCES = 3  # in a block, for an exposure's misfit to count
_LEAST_CHECKED = 0.5  # of the blocks or the exposures, for a check to pass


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


def _grade(is_over_limit: bool, checked: int = 1, of: int = 1) -> Grade:
    if is_over_limit:
        return Grade.POOR
    return Grade.GOOD if checked >= _LEAST_CHECKED * of else Grade.UNCHECKED


def _in_blocks(name: str, checked: int, of: int) -> str:
    return f" That is in {name}, the worst of the {checked} blocks that could be checked, out of {of}." * (of > 1)


def _completeness(checks: Sequence[BlockChecks], missing: Sequence[str], stale: Mapping[int, str]) -> Check:
    faults = []
    if missing:
        faults.append(
            f"{len(missing)} block(s) are missing, failed or damaged ({listed(missing, 3, ', ')}); run again."
        )
    if stale:
        causes = listed(list(dict.fromkeys(stale.values())), 2)
        faults.append(f"{len(stale)} block(s) are stale ({causes}); run with --update.")
    if left_out := max((each.left_out for each in checks), default=0):
        faults.append(f"{left_out} exposure(s) were left out; the report says why.")
    if checks and all(each.area == 0 for each in checks):
        faults.append("No exposure reaches it.")
    elif empty := sum(each.area == 0 for each in checks):
        return Check("blocks", _grade(bool(faults)), " ".join([*faults, f"No exposure reaches {empty} of the blocks."]))
    return Check("blocks", _grade(bool(faults)), " ".join(faults) or "Every block is there.")


def _over_star_limits(checks: BlockChecks) -> float:
    """Return the worst of the stars' errors, each over its limit."""
    shear = math.hypot(checks.star_g1 or 0, checks.star_g2 or 0)
    return max(
        abs(checks.star_size or 0) / SIZE_LIMIT, shear / SHAPE_LIMIT, (checks.star_residual or 0) / RESIDUAL_LIMIT
    )


def _stars(blocks: Mapping[str, BlockChecks]) -> Check:
    if not (with_stars := {name: each for name, each in blocks.items() if each.stars}):
        return Check("stars", Grade.UNCHECKED, "No bright source was found that is surely a star, to test the PSF on.")
    name, worst = max(with_stars.items(), key=lambda item: _over_star_limits(item[1]))
    shear = math.hypot(worst.star_g1 or 0, worst.star_g2 or 0)
    text = (
        f"{worst.stars} star(s) differ from the stated PSF by {worst.star_size:+.2%} in size and {shear:.4f} in shape, "
        f"and their stack by up to {worst.star_residual:.1%} of its peak."
    )
    text += _in_blocks(name, len(with_stars), len(blocks))
    if worst.star_cause:
        text += f" {worst.star_cause[0].upper()}{worst.star_cause[1:]}."
    return Check("stars", _grade(_over_star_limits(worst) > 1, len(with_stars), len(blocks)), text, worst.star_size)


def exposure_misfits(records: Sequence[ExposureRecord]) -> dict[tuple[int, int], float]:
    """Return each exposure's misfit, as a mean over the blocks in which enough of its sources were measured."""
    sums: dict[tuple[int, int], list[float]] = {}
    for record in records:
        if record.misfit_sources >= _LEAST_SOURCES:
            own = sums.setdefault(record.key, [0.0, 0.0])
            own[0] += record.misfit * record.misfit_sources
            own[1] += record.misfit_sources
    return {key: total / count for key, (total, count) in sums.items()}


def _exposures(records: Sequence[ExposureRecord]) -> Check:
    names = {record.key: record.file or f"obsid {record.obsid}" for record in records}
    if not (misfits := exposure_misfits(records)):
        why = "This needs `outliers` in CLEAN, and three bright sources where exposures overlap."
        return Check("exposures", Grade.UNCHECKED, f"They were not compared with each other. {why}")
    worst_first = sorted(misfits, key=misfits.__getitem__, reverse=True)
    worst = misfits[worst_first[0]]
    if off := [names[key] for key in worst_first if misfits[key] > MISFIT_LIMIT]:
        text = (
            f"The bright sources of {len(off)} exposure(s) differ from the others' by up to {worst:.0%} of their light "
            f"({listed(off, 3, ', ')}), so a PSF, a position or a flux scale is wrong."
        )
    else:
        text = (
            f"The bright sources of {len(misfits)} of the {len(names)} were measured, "
            f"and agree with the others' to {worst:.1%} or better."
        )
    return Check("exposures", _grade(bool(off), len(misfits), len(names)), text, worst)


def _flags(checks: Sequence[BlockChecks]) -> Check:
    if not (known := [each for each in checks if each.thin is not None]):
        return Check("flags", Grade.UNCHECKED, "It has no flags, which come with the letter Q of OUTMAPS.")
    area, thin, flagged = (sum(getattr(each, name) for each in known) for name in ("area", "thin", "flagged"))
    thin_share, flagged_share = thin / area, flagged / max(area - thin, 1)
    text = (
        f"{thin_share:.0%} of its area is under three exposures deep. {flagged_share:.1%} of the rest is flagged for "
        "saturation, a poor PSF or an unfinished solve."
    )
    is_over = thin_share > THIN_LIMIT or flagged_share > FLAGGED_LIMIT
    return Check("flags", _grade(is_over, len(known), len(checks)), text, flagged_share)


def _ringing(checks: Sequence[BlockChecks]) -> Check:
    known = [each for each in checks if each.ringing is not None]
    if not (area := sum((each.area or 0) - (each.thin or 0) - (each.flagged or 0) for each in known)):
        why = "This needs the letters E and Q of OUTMAPS, noise, and some unflagged area."
        return Check("ringing", Grade.UNCHECKED, f"Rings were not looked for. {why}")
    share = sum(each.ringing or 0 for each in known) / area
    text = f"{share:.2%} of the unflagged area lies over 5 times ERR below the sky."
    if share > RINGING_LIMIT:
        text += " The exposures' PSFs may be wrong, or the target too sharp for them."
    return Check("ringing", _grade(share > RINGING_LIMIT, len(known), len(checks)), text, share)


def _noise(blocks: Mapping[str, BlockChecks]) -> Check:
    if not (ratios := {name: each.noise_ratio for name, each in blocks.items() if each.noise_ratio is not None}):
        why = "This needs the Sky kernel, the letters E and Q of OUTMAPS, and three exposures with noise."
        return Check("noise", Grade.UNCHECKED, f"ERR was not tested. {why}")
    name = max(ratios, key=lambda name: abs(ratios[name] - 1))
    text = f"Two halves of the exposures differ by {ratios[name]:.2f} times what ERR foretells."
    text += _in_blocks(name, len(ratios), len(blocks))
    if ratios[name] > 1 + NOISE_LIMIT:
        text += " The exposures may have stripes, or correlated noise."
    elif ratios[name] < 1 - NOISE_LIMIT:
        text += " The exposures' files may overstate their errors."
    is_off = abs(ratios[name] - 1) > NOISE_LIMIT
    return Check("noise", _grade(is_off, len(ratios), len(blocks)), text, ratios[name])


def judge(mosaic: Stitched, numbers: Sequence[int], stale: Mapping[int, str] | None = None) -> Verdict:
    """Return the verdict on some blocks. `stale` has the cause for those whose exposures have changed."""
    blocks: dict[str, BlockChecks] = {}
    records: list[ExposureRecord] = []
    missing = []
    for number in numbers:
        name = mosaic.config.geometry(number).name
        try:
            mosaic.require_block(number)
            block = mosaic.block(number)
            records += block.records
            blocks[name] = block.checks
        except InputError:
            missing.append(name)
    completeness = _completeness(list(blocks.values()), missing, stale or {})
    if not (with_data := {name: each for name, each in blocks.items() if each.area != 0}):
        return Verdict([completeness])
    if all(each.area is None for each in with_data.values()):
        why = "The blocks hold no measurements. Those of PyIMCOM and of earlier versions have none."
        return Verdict([completeness, Check("pixels", Grade.UNCHECKED, why)])
    checks = list(with_data.values())
    return Verdict(
        [completeness, _stars(with_data), _exposures(records), _flags(checks), _ringing(checks), _noise(with_data)]
    )
