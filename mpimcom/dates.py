"""Dates as people type them, and as headers state them."""

import datetime
import re
from typing import Any

SLACK = 1e-8  # days, by which an exposure's start may miss a date through rounding
_EARLIEST = 15_000.0  # the year 1900
_LATEST = 125_000.0  # the year 2200
_HINT = "write an ISO date such as 2027-07-31 or 2027-07-31T12:00, or an MJD"
_MJD_ZERO = datetime.datetime(1858, 11, 17, tzinfo=datetime.UTC)


def mjd_of(value: Any) -> float:
    """Return the MJD of an ISO date, of an MJD's text, or of astropy's Time."""
    if hasattr(value, "mjd"):
        return float(value.utc.mjd)
    text = str(value).strip()
    if re.fullmatch(r"\d+\.?\d*", text):
        if not _EARLIEST <= float(text) <= _LATEST:
            raise ValueError(f"{text} is not an MJD from {_EARLIEST:.0f} to {_LATEST:.0f}; {_HINT}")
        return float(text)
    try:
        moment = datetime.datetime.fromisoformat(text.upper())
    except ValueError:
        raise ValueError(f"{text!r} is not a date; {_HINT}") from None
    return (moment.replace(tzinfo=moment.tzinfo or datetime.UTC) - _MJD_ZERO) / datetime.timedelta(days=1)


def _is_empty(value: Any) -> bool:
    return value is None or str(value).strip() == ""


def _last_mjd(value: Any) -> float:
    """A last date with no time includes that day."""
    is_whole_day = re.fullmatch(r"\d{4}-[-W\d]{3,5}", str(value).strip()) and not hasattr(value, "mjd")
    return mjd_of(value) + 1 - 2 * SLACK if is_whole_day else mjd_of(value)


def date_range(value: Any) -> tuple[float, float] | None:
    """Return the MJDs of a first and a last date, of which either may be empty."""
    if value is None or value in ("", [], ()):
        return None
    ends = value
    if isinstance(value, str):
        ends = re.split(r"\s*(?:,|;|\.\.|\bto\b)\s*|\s+(?=\d{4}-|\d{5})", value.strip(" ()[]"))
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ValueError(f"expected [first, last], not {value!r}")
    first = _EARLIEST if _is_empty(ends[0]) else mjd_of(ends[0])
    last = _LATEST if _is_empty(ends[1]) else _last_mjd(ends[1])
    if first > last:
        raise ValueError(f"{ends[0]} comes after {ends[1]}")
    return first, last


def iso_date(mjd: float) -> str:
    moment = _MJD_ZERO + datetime.timedelta(days=mjd)
    return moment.replace(tzinfo=None).isoformat(timespec="milliseconds")
