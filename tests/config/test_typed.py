import pytest
from astropy.coordinates import Angle
from hypothesis import given
from hypothesis import strategies as st

from mpimcom import typed


@given(st.floats(0, 359.9), st.floats(-89.9, 89.9), st.sampled_from([":", " ", "letters"]), st.sampled_from([",", " "]))
def test_positions_come_back_as_astropy_wrote_them(ra, dec, separator, between):
    def written(degrees, unit, letters):
        return Angle(degrees, "deg").to_string(unit, sep=letters if separator == "letters" else separator, precision=5)

    parts = typed.position_parts(written(ra, "hour", "hms") + between + written(dec, "deg", "dms"))
    assert (typed.degrees(parts[0], True), typed.degrees(parts[1], False)) == pytest.approx((ra, dec), abs=1e-7)


def test_a_southern_angle_under_one_degree_keeps_its_sign():
    assert typed.degrees("-00:30:00", False) == typed.degrees("−0°30′", False) == -0.5


@pytest.mark.parametrize("text", ["24:00:00", "10:60:00", "-01:00:00", "1.5:30:00", "12:", "north", ""])
def test_what_is_no_right_ascension_is_refused(text):
    with pytest.raises(ValueError, match="write degrees"):
        typed.degrees(text, True)


def test_times_and_sizes():
    times = {"90": 90, "30:00": 1800, "1:00:05": 3605, "2-12": 216000, "1-0:30": 88200, "1h30m": 5400, "2 min": 120}
    assert {text: typed.seconds(text) for text in times} == times
    sizes = {"30": 30, "2arcmin": 120, "2'": 120, '5"': 5, "0.1 deg": 360}
    assert {text: typed.arcseconds(text) for text in sizes} == sizes
    for parse in (typed.seconds, typed.arcseconds):
        with pytest.raises(ValueError, match="write"):
            parse("3 furlongs")
