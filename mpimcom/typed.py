"""Angles, sizes and times as people type them. Each function raises ValueError with what it expected."""

import re
import warnings

_NUMBER = r"(\d+\.?\d*|\.\d+)"
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1}
_UNIT_WORDS = r"(d(?:ays?)?|h(?:ours?|rs?)?|m(?:in(?:ute)?s?)?|s(?:ec(?:ond)?s?)?)"


def _plain(text: str) -> str:
    return text.strip().lower().translate(str.maketrans("−–’”\xa0", "--'\" "))


def degrees(text: str, is_ra: bool, degrees_per_unit: float = 1.0) -> float:
    """Return an angle that is a number, or is sexagesimal. With colons or spaces alone, an RA is in hours."""
    plain = _plain(text)
    try:
        return float(plain) * degrees_per_unit
    except ValueError:
        pass
    from astropy.coordinates import Angle

    example = "00:43:37.6 or 00h43m37.6s" if is_ra else "-46:18:04 or -46d18m04s"
    names_degrees = re.search(r"[d°º]", plain)
    is_hours = "h" in plain or (is_ra and not names_degrees)
    try:
        with warnings.catch_warnings(action="error"):  # astropy only warns of 24 hours, or 60 minutes
            angle = float(Angle(plain.replace("º", "°"), "hourangle" if is_hours else "deg").deg)
    except (ValueError, Warning):
        raise ValueError(f"{text!r} is not an angle; write degrees, {example}") from None
    if is_hours and not (is_ra and 0 <= angle < 360):
        raise ValueError(f"{text!r} is out of range; write degrees, {example}")
    return angle


def position_parts(text: str) -> list[str]:
    """Split the RA from the Dec, which a comma, a space or the Dec's sign may part."""
    if len(parts := re.split(r"\s*[,;]\s*", text.strip(" ()"))) > 1:
        return parts
    words = text.split()
    if len(words) % 2 == 0:
        return [" ".join(words[: len(words) // 2]), " ".join(words[len(words) // 2 :])]
    return re.split(r"(?<=[\ds])(?=[+−-]\d)", text.strip())


def arcseconds(text: str) -> float:
    """Return a size that is a number of arcsec, or has a unit of angle."""
    plain = _plain(text)
    try:
        return float(plain)
    except ValueError:
        pass
    from astropy.coordinates import Angle

    try:
        return round(float(Angle(re.sub(r"(''|as)$", "arcsec", plain)).arcsec), 9)
    except ValueError:
        raise ValueError(f"{text!r} is not a size; write arcsec as 30, or 2arcmin or 0.1deg") from None


def seconds(text: str) -> float:
    """A bare number is seconds. The forms with colons or a dash are Slurm's."""
    text = _plain(text)
    if re.fullmatch(_NUMBER, text):
        return float(text)
    if re.fullmatch(rf"(?:{_NUMBER}\s*{_UNIT_WORDS}\s*)+", text):
        return sum(float(count) * _SECONDS[unit[0]] for count, unit in re.findall(rf"{_NUMBER}\s*([dhms])", text))
    if match := re.fullmatch(r"(\d+)-(\d+)(?::(\d\d?))?(?::(\d\d?))?", text) or re.fullmatch(
        r"()(?:(\d+):)?(\d+):(\d\d?)", text
    ):
        return sum(int(part or 0) * unit for part, unit in zip(match.groups(), _SECONDS.values()))
    raise ValueError(f"{text!r} is not a time; write seconds, 90m, 1h30m, MM:SS, HH:MM:SS or D-HH:MM:SS")
