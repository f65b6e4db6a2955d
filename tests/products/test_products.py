import json
import warnings

import h5py
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom.files import atomic
from mpimcom.products.maps import MAPS
from tests.support import CENTRE


def test_a_block_verifies_and_keeps_a_users_text(runs):
    label, stem = "é'<b>\n" + "x" * 100, "/".join(["a b " * 40 + "c"] * 4) + "/ü"
    block = runs.coadd(stem, RERUN=label, LAKERNEL="cholesky", FILTER="F158")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        with fits.open(block.path, checksum=True) as hdus:
            hdus.verify("exception")
            names = [hdu.name for hdu in hdus if "CHECKSUM" in hdu.header]
            stored = json.loads("".join(hdus["CONFIG"].data["text"]))
            assert hdus[0].header["MPIMFMT"] == 2 and hdus["CONFIG"].header["VMPIMCOM"] == mpimcom.__version__
    assert " ".join(names) == "PRIMARY CONFIG INDATA INWEIGHT INWTFLAT FIDELITY SIGMA INWTSUM EFFCOVER CHECKS INPUTS"
    assert (stored["RERUN"], stored["LAKERNEL"], stored["FILTER"]) == (label, "Cholesky", 2) and stored["OUT"].endswith(
        stem
    )
    np.testing.assert_allclose(block.wcs.all_pix2world(23.5, 23.5, 0), CENTRE, atol=1e-11)
    with pytest.raises(mpimcom.MpimcomError, match="did you mean whitenoise1"):
        block.layer("whitenoise")


def test_diagnostics_have_the_documented_layout(runs):
    with h5py.File(runs.coadd().path.with_suffix(".h5")) as file:
        assert (
            set(file) == {"config", "inputs", "ranks", "rejected", "stamps", "tiles", "variables", "versions"}
            and file.attrs["format_version"] == 3
        )
        stamps = file["stamps"][()]
        assert len(stamps) == 16 and (stamps["exposures"] == 6).all() and (stamps["seconds_factor"] > 0).all()
        assert file["ranks"]["peak_memory_bytes"][0] > 1e8


def test_a_newer_format_is_refused(runs):
    path = runs.coadd().path
    fits.setval(path, "MPIMFMT", value=99)
    with pytest.raises(mpimcom.MpimcomError, match="newer mpimcom"):
        mpimcom.open_block(path)


@given(st.sampled_from(list(MAPS.values())), st.floats(1.0, 1.4))
def test_maps_round_to_half_a_count(kind, value):
    value = value if kind.scale > 0 else value * 1e-3
    assert abs(np.log10(kind.decode(kind.encode(np.array([value])))[0] / value) * kind.scale) < 0.52
    assert kind.decode(kind.encode(np.array([0.0, -1.0, np.nan]))).tolist() == [int(kind.letter == "N")] * 3


@pytest.mark.parametrize("letter", MAPS)
def test_a_maps_counts_do_not_depend_on_the_precision_of_its_array(letter):
    values = np.geomspace(1e-6, 20, 100_000, dtype=np.float32)
    assert np.array_equal(MAPS[letter].encode(values), MAPS[letter].encode(values.astype(np.float64)))


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "f").write_text("old")
    with (
        pytest.raises(mpimcom.MpimcomError, match="f: cannot be written: the disk is full"),
        atomic(tmp_path / "f") as temporary,
    ):
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
