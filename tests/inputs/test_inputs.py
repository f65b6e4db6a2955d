import gzip
from contextlib import suppress

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.ndimage import binary_dilation

import mpimcom
from mpimcom import MpimcomError, Window
from mpimcom.exposures import astrometry
from mpimcom.exposures.footprints import measure_corners
from mpimcom.geometry.sphere import Projection, separation_deg
from mpimcom.instruments.roman.facts import nominal_corners
from mpimcom.instruments.roman.masks import cosmic_ray_mask
from mpimcom.instruments.roman.pointings import read_pointings
from mpimcom.products.diagnostics import Diagnostics
from mpimcom.simulation.writers import write_sparse
from tests.support import CENTRE, error, exposures_of, image_bytes, load_psf

CSV = "ra,dec,pa,filter\n10.5,-44.25,3,H158\n11,-45,170.5,1\n"
TABLES = {
    "clean": CSV.encode(),
    "excel": CSV.replace("\n", "\r\n").encode("utf-8-sig"),
    "unicode text": CSV.replace(",", "\t").encode("utf-16"),
    "european": CSV.replace(",", ";").replace(".", ",").encode(),
    "titled": ("Pointings, May\n\n" + CSV + ",,,\n\n").encode(),
    "typed": b"# RA (deg)   Dec  PA Filter\n 10.5  -44.25 3  f158 \n# next\n11 -45 170.5 F184\n",
    "spreadsheet errors": b"date,ra,dec,pa,filter\n#N/A,10.5,-44.25,3,2\n#DIV/0!,11,-45,170.5,1\n",
    "quoted": '"note","Filter","DEC","RA","PA"\n"a, b","h158","−44.25","1.05E1",3\n,1.0,-45,11,170.5'.encode(),
}


def assert_pointings(path):
    table = read_pointings(path)
    np.testing.assert_allclose([table.ra, table.dec, table.pa], [[10.5, 11], [-44.25, -45], [3, 170.5]], rtol=1e-14)
    assert table.bands == ("H158", "F184")


@pytest.mark.parametrize("form", TABLES)
def test_pointing_tables_as_people_save_them(form, tmp_path):
    (tmp_path / "t.csv").write_bytes(TABLES[form])
    assert_pointings(tmp_path / "t.csv")


@pytest.mark.parametrize("name", ["t.fits", "t.ecsv"])
def test_fits_and_ecsv_tables(name, tmp_path):
    table = Table(
        {"RA": [10.5, 11], "Dec": [-44.25, -45], "PA": [3, 170.5], "FILTER": ["H158", "F184"]}, units={"RA": "deg"}
    )
    table.write(tmp_path / name)
    assert_pointings(tmp_path / name)
    table["RA"] = table["RA"].quantity.to("rad")
    table.write(tmp_path / name, overwrite=True)
    assert_pointings(tmp_path / name)
    table["RA"].unit = "m"
    table.write(tmp_path / name, overwrite=True)
    with pytest.raises(MpimcomError, match="RA is in m,"):
        read_pointings(tmp_path / name)


@pytest.mark.parametrize(
    "text, message",
    [
        (CSV.replace("pa,", "roll,"), "no column pa"),
        (CSV.replace("-45", ""), "row 1: dec is ''"),
        (CSV.replace("10.5", "10,5"), "row 0 has 5 values"),
        (CSV.replace("H158", "H159"), "row 0: filter"),
        ("obsid,ra,dec,pa,filter\n1,0,0,0,2\n", "row number"),
    ],
)
def test_bad_tables_name_the_cause(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(MpimcomError, match=f"t.csv.*{message}"):
        read_pointings(tmp_path / "t.csv")


@pytest.mark.slow
def test_the_folder_can_stand_in_for_obsfile_and_is_indexed_once(runs, monkeypatch):
    expected = image_bytes(runs.coadd("listed").path)
    assert image_bytes(runs.coadd(OBSFILE="").path) == expected
    monkeypatch.setattr("mpimcom.planning.index.measure_corners", None)
    assert image_bytes(mpimcom.coadd_block(runs.config(OBSFILE=""), overwrite=True).path) == expected


def test_files_that_the_table_lacks_are_left_out_with_a_warning(own_runs, caplog):
    Table.read(own_runs.inputs / "observations.fits")[:4].write(own_runs.inputs / "four.csv")
    assert len(own_runs.coadd(OBSFILE=str(own_runs.inputs / "four.csv")).exposures) == 4
    assert "no H158 pointing in row 4" in caplog.text


def test_fast_astrometry_matches_the_wcs(runs):
    exposure, window = exposures_of(runs.config())[4], Window(0, 900, 100, 1200)
    plane = Projection(*CENTRE, 0.04)
    x, y = astrometry.output_positions(exposure, plane, window)
    exact = astrometry.directions(exposure, window.columns[None, ::50], window.rows[::50, None])
    np.testing.assert_allclose([x[::50, ::50], y[::50, ::50]], plane.to_pixel(exact), atol=1e-6)
    np.testing.assert_allclose(astrometry.sky_to_detector(exposure, exact[3, 4][None]), [[300], [150]], atol=1e-6)
    position = astrometry.DetectorMap.fit(exposure, plane, window).at(x[800, 30], y[800, 30])[0]
    np.testing.assert_allclose(position, [130, 800], atol=1e-4)
    table = read_pointings(runs.inputs / "observations.fits")
    nominal = nominal_corners(exposure.sca, table.ra[4], table.dec[4], table.pa[4])
    assert separation_deg(np.array(measure_corners(exposure)), nominal).max() * 3600 < 60


def test_cosmic_rays_match_the_whole_draw():
    hits = np.random.default_rng(100_000_007).uniform(size=(4108 + 300, 4108))[4108:] < 0.01
    expected = ~binary_dilation(hits, np.ones((3, 3)))[10:, 10:]
    assert np.array_equal(cosmic_ray_mask(7, 2, Window(0, 200, 3900, 4088), 0.01), expected[:200, 3900:4088])


def masked(block):
    return [record.masked for record in Diagnostics.read(block.path.with_suffix(".h5")).inputs]


def test_the_permanent_mask_in_both_senses(runs, tmp_path):
    header = fits.PrimaryHDU(np.zeros((1, 1, 1), np.uint8)).header
    header.update(NAXIS1=4088, NAXIS2=4088, NAXIS3=18, GOODVAL=0)

    def write():
        with open(tmp_path / "mask.fits", "wb") as stream:
            stream.seek(stream.write(header.tostring().encode()) + 10 * 4088**2 + 250 * 4088 + 300)
            stream.write(b"\1\1")
            stream.truncate(2880 + -(-18 * 4088**2 // 2880) * 2880)
        return {"PMASK": str(tmp_path / "mask.fits"), "OUTSIZE": [8, 12, 0.04], "LAKERNEL": "Empirical", "OUTMAPS": "N"}

    assert masked(runs.coadd(**write())) == [0, 0, 0, 2, 2, 2]
    del header["GOODVAL"]
    records = Diagnostics.read(runs.coadd("b", **write()).path.with_suffix(".h5")).inputs
    assert [record.pixels for record in records] == [0, 0, 0, 2, 2, 2]


def test_lab_noise_masks_only_with_cosmic_rays(own_runs):
    write_sparse(own_runs.inputs / "labnoise/slope_0_1.fits", Window(250, 251, 300, 303), np.array([[-3, 2.9, 9]]))
    settings = {"EXTRAINPUT": ["labnoise"], "OUTSIZE": [8, 12, 0.04], "LAKERNEL": "Empirical", "OUTMAPS": "N"}
    assert [sum(masked(own_runs.coadd(f"c{rate}", CMASK=rate, **settings))) for rate in (0, 1e-12)] == [0, 2]


def truncate(path, size):
    with open(path, "r+b") as stream:
        stream.truncate(size)


def gzip_and_cut(path):
    path.with_name(path.name + ".gz").write_bytes(gzip.compress(path.read_bytes(), 1)[:-100])
    path.unlink()


def flat_psf(path):
    with fits.open(path, "update") as hdus:
        hdus[1].data = hdus[1].data[0]


EXPOSURE, PSF = "simple/Roman_WAS_simple_model_H158_1_1.fits", "psf/psf_polyfit_1.fits"


@pytest.mark.parametrize(
    "name, damage, message",
    [
        (PSF, lambda path: path.unlink(), "no such file"),
        (PSF, flat_psf, "has shape"),
        (PSF, lambda path: truncate(path, 9000), "truncated"),
        (EXPOSURE, lambda path: truncate(path, 60_000_000), "truncated"),
        (EXPOSURE, lambda path: truncate(path, 0), "cannot be read"),
        (EXPOSURE, gzip_and_cut, "truncated"),
        (EXPOSURE, lambda path: fits.delval(path, "SKY_MEAN", extname="SCI"), "SKY_MEAN"),
        (EXPOSURE, lambda path: fits.delval(path, "CD1_2", extname="SCI"), "CD1_2"),
        (EXPOSURE, lambda path: fits.setval(path, "CRVAL2", value=20.0, extname="SCI"), "from its pointing"),
        ("observations.fits", lambda path: path.unlink(), "no such file"),
        (
            "observations.fits",
            lambda path: Table.read(path)[:0].write(path, overwrite=True),
            "no H158 pointing in row 0",
        ),
    ],
)
def test_a_bad_file_is_named_in_one_line(own_runs, name, damage, message):
    damage(own_runs.inputs / name)
    with pytest.raises(MpimcomError, match=f"{name}.*{message}") as caught:
        own_runs.coadd()
    assert "\n" not in str(caught.value) and not list(own_runs.folder.glob("out/*.fits"))


@pytest.mark.slow
@settings(max_examples=25, phases=[Phase.generate])
@given(
    name=st.sampled_from([EXPOSURE, PSF]), card=st.integers(0, 110), fill=st.sampled_from([b"\0", b"\xff", b"=", None])
)
def test_damaged_headers_give_an_error_or_the_right_result(own_runs, name, card, fill):
    config = own_runs.config(OUTSIZE=[2, 12, 0.04], EXTRAINPUT=[], OUTMAPS="")
    if not (own_runs.folder / "expected.npy").exists():
        np.save(own_runs.folder / "expected.npy", mpimcom.coadd_block(config).layer())
    with fits.open(own_runs.inputs / name) as hdus:  # without a checksum, damaged pixels can't be told
        card %= next(hdu.fileinfo()["datLoc"] for hdu in hdus if hdu.size) // 80
    with open(own_runs.inputs / name, "r+b") as stream:
        original = stream.read(80 * 111)
        stream.seek(80 * card)
        stream.write(fill * 80 if fill else original[80 * card : 80 * card + 10] + b"'junk'".ljust(70))
        stream.flush()
        try:
            with suppress(MpimcomError):
                assert (
                    error(
                        mpimcom.coadd_block(config, overwrite=True).layer(), np.load(own_runs.folder / "expected.npy")
                    )
                    < 1e-6
                )
        finally:
            stream.seek(0)
            stream.write(original)


def test_piff_models_come_back_in_detector_pixels(runs, tmp_path):
    import galsim
    import piff

    exposure = exposures_of(runs.config())[0]
    wcs = galsim.JacobianWCS(0.03, 0.106, 0.106, -0.03)
    psf = piff.SimplePSF(piff.Gaussian(include_pixel=True), piff.Mean())
    profile = galsim.Gaussian(sigma=0.09).shear(g1=0.1, g2=0.2)
    stars = [piff.Star.makeTarget(x=100.0 * k, y=50.0, wcs=wcs, stamp_size=21, chipnum=1) for k in (1, 2, 3)]
    for star in stars:
        profile.drawImage(star.image, center=star.image_pos)
    psf.set_context({1: wcs}, None, None) if hasattr(psf, "set_context") else None
    psf.fit(stars) if hasattr(psf, "set_context") else psf.fit(stars, {1: wcs}, None)
    psf.write(str(tmp_path / f"{exposure.path.stem}.piff"))
    expected = galsim.Convolve(wcs.toImage(profile), galsim.Pixel(1)).drawImage(
        nx=192, ny=192, scale=1 / 6, method="no_pixel"
    )
    assert error(load_psf((str(tmp_path), "piff", 6), exposure).at(500, 700), expected.array) < 2e-3
