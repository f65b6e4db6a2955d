"""How each camera's files differ from plain ones, and the PSF files of their makers."""

import io

import numpy as np
import pytest
from astropy import coordinates, units
from astropy.io import fits
from astropy.modeling import models

import mpimcom
from mpimcom.exposures.inputs import Inputs
from mpimcom.planning.proposal import Wishes, propose
from tests.instruments.files import LIGHT, SHAPE, STAR, image, inventory, only, rejected, spot, whole, write
from tests.support import load_psf, proposed

AT_25 = (25 * units.ABmag).to_value("nJy")
HUBBLE = {"EXPTIME": 50.0, "PHOTFLAM": 2.99792458e-14 * 125 / 8000**2, "PHOTPLAM": 8000.0, "BUNIT": "ELECTRONS"}
ACS = HUBBLE | {"INSTRUME": "ACS", "DETECTOR": "WFC", "FILTER1": "CLEAR1L", "FILTER2": "F814W", "IDCSCALE": 0.2}
UVIS = HUBBLE | {"INSTRUME": "WFC3", "DETECTOR": "UVIS", "FILTER": "F814W", "IDCSCALE": 0.2}
NIRCAM = {"INSTRUME": "NIRCAM", "FILTER": "F150W", "DETECTOR": "NRCB1", "BUNIT": "MJy/sr"}
NIRISS = NIRCAM | {"INSTRUME": "NIRISS", "FILTER": "CLEAR", "PUPIL": "F115W"}
MIRI = NIRCAM | {"INSTRUME": "MIRI", "FILTER": "F1000W"}
IRAC = {"INSTRUME": "IRAC", "CHNLNUM": 1, "BUNIT": "MJy/sr"}
DECAM = {"INSTRUME": "DECam", "FILTER": "g DECam SDSS c0001", "MAGZERO": 25.0, "MAGZPT": 20.0, "PLVER": "V5.2"}
LCO = {"ORIGIN": "LCOGT", "FILTER": "rp", "L1ZP": 25.0, "EXPTIME": 50, "WCSERR": 0}
PER_MJY = 1e15 * np.radians(0.2 / 3600) ** 2


@pytest.mark.parametrize(
    "cards, format, band, factor, bad, harmless",
    [
        (ACS, "acs_wfc", "F814W", 2.5, 4096, 16),
        (UVIS | {"BINAXIS1": 3}, "wfc3_uvis", "F814W", 2.5, 8192, 64),
        (NIRISS, "niriss", "F115W", PER_MJY, 1, 4),
        (MIRI, "miri", "F1000W", PER_MJY, 512, 4),
        (IRAC, "irac", "IRAC1", PER_MJY, 1024, 128),
        ({"INSTRUME": "VIS", "MAGZEROP": "25.0", "EXPTIME": 50}, "euclid_vis", "VIS", AT_25 / 50, 17, 2**18),
        ({"INSTRUME": "NISP", "FILTER": "J", "ZPAB": 25.0, "EXPTIME": 50}, "euclid_nisp", "J", AT_25, 3, 32),
        ({"HIERARCH INSTRUMENT": "LSSTCam", "FILTER": "i_39", "BUNIT": "nJy", "MP_STAR": 5}, "rubin", "I", 1, 8, 32),
        (DECAM, "decam", "G", AT_25, 6, 8),
        (DECAM | {"PLVER": "V3.1.2"}, "decam", "G", AT_25, 8, 0),
        ({"INSTRUME": "ZTF/MOSAIC", "FILTER": "ZTF_g", "MAGZP": 25.0}, "ztf", "ZTF_G", AT_25, 4096, 2050),
        (LCO, "lco", "RP", AT_25 / 50, 8, 0),
    ],
)
def test_a_cameras_band_fluxes_and_flags(tmp_path, cards, format, band, factor, bad, harmless):
    write(tmp_path / "a.fits", image(name="SCI"), image(spot(bad, harmless, "i4"), "DQ"), first=cards)
    config = proposed(tmp_path, EXTRASMOOTH=1, OUT=str(tmp_path / "out/coadd"))
    assert (config.exposures[1], config.band, config.flux_unit) == (format, band, "nJy")
    assert whole(only(tmp_path, format)).image[STAR] == pytest.approx(LIGHT * factor, rel=2e-4)
    assert rejected(only(tmp_path, format)) == [[3, 4]]


@pytest.mark.parametrize(
    "name, cards, format, cause",
    [
        ("a", UVIS | {"FILTER": "G280"}, "wfc3_uvis", "no direct image"),
        ("a", ACS | {"FILTER1": "G800L", "FILTER2": "CLEAR2L"}, "acs_wfc", "no direct image"),
        ("a", UVIS | {"SCAN_TYP": "C"}, "wfc3_uvis", "scan"),
        ("a", UVIS | {"EXPTIME": 0.0}, "wfc3_uvis", "EXPTIME"),
        ("a", NIRCAM | {"PUPIL": "GRISMR"}, "nircam", "GRISMR"),
        ("a", NIRCAM | {"FILTER": "WLP4"}, "nircam", "WLP4"),
        ("a", NIRISS | {"FILTER": "GR150C"}, "niriss", "GR150C"),
        ("a", MIRI | {"EXP_TYPE": "MIR_LYOT"}, "miri", "MIR_LYOT"),
        ("a_maic", IRAC, "irac", "resampled"),
        ("a", DECAM | {"PROCTYPE": "Stacked"}, "decam", "resampled"),
        ("a", LCO | {"WCSERR": 4}, "lco", "WCSERR"),
    ],
)
def test_what_is_no_direct_image_is_left_out(tmp_path, name, cards, format, cause):
    write(tmp_path / f"{name}.fits", first=cards)
    exposures, left_out = inventory(tmp_path, format)
    assert not exposures and cause in left_out[f"{name}.fits"]


@pytest.mark.parametrize(
    "cards, format, names, used",
    [
        (UVIS, "wfc3_uvis", "a_flt a_flc b_flt", "a_flc b_flt"),
        (IRAC, "irac", "a_bcd a_cbcd a_cbunc", "a_cbcd"),
        (NIRCAM, "nircam", "a_cal a_c1000_crf a_o001_crf b_cal b_o001_crf", "a_o001_crf b_o001_crf"),
        (NIRCAM, "nircam", "a_cal a_o001_crf b_cal", "a_cal b_cal"),
    ],
)
def test_one_processing_of_each_exposure_is_used(tmp_path, cards, format, names, used):
    for name in names.split():
        write(tmp_path / f"{name}.fits", first=cards)
    assert [each.path.stem for each in inventory(tmp_path, format)[0]] == used.split()


def test_a_config_that_calls_a_cameras_files_plain_gets_its_reader(tmp_path):
    write(tmp_path / "a.fits", first=ACS)
    config = mpimcom.load_config(
        proposed(tmp_path, EXTRASMOOTH=1, OUT=str(tmp_path / "o/x")), INDATA=[tmp_path, "fits"]
    )
    (exposure,) = config.exposure_format.inventory(config.source, "F814W", config.conventions).exposures
    assert exposure.instrument.name == "ACS/WFC"


def test_two_cameras_of_one_band_get_two_configs_with_one_grid_and_psf(tmp_path):
    write(tmp_path / "a.fits", image(pixel=0.05), first=ACS)
    write(tmp_path / "b.fits", image(pixel=0.04), first=UVIS)
    given = {"EXTRASMOOTH": 1, "OUT": str(tmp_path / "out/coadd")}
    uvis, acs = propose(Inputs(tmp_path), Wishes(given, bands=["all"]))
    assert (uvis.name, acs.name) == ("F814W_wfc3_uvis", "F814W_acs_wfc")
    assert [uvis.settings[key] for key in ("CTR", "OUTSIZE")] == [acs.settings[key] for key in ("CTR", "OUTSIZE")]
    assert uvis.settings["EXTRASMOOTH"] * 0.03962 == pytest.approx(acs.settings["EXTRASMOOTH"] * 0.05)


def gwcs_hdu(header, shift, shape):
    """The header's WCS, for an image of some shape that began `shift` pixels further left."""
    import asdf
    import gwcs

    chain = models.Shift(1 - header["CRPIX1"] - shift) & models.Shift(1 - header["CRPIX2"])
    chain |= models.AffineTransformation2D([[header[f"PC{i}_{j}"] for j in (1, 2)] for i in (1, 2)])
    chain |= models.Pix2Sky_TAN() | models.RotateNative2Celestial(header["CRVAL1"], header["CRVAL2"], 180)
    world = gwcs.CelestialFrame(reference_frame=coordinates.ICRS(), name="world")
    wcs = gwcs.WCS([(gwcs.Frame2D(name="detector", unit=(units.pix,) * 2), chain), (world, None)])
    wcs.bounding_box = (-0.5, shape[1] - 0.5), (-0.5, shape[0] - 0.5)
    asdf.AsdfFile({"meta": {"wcs": wcs}}).write_to(packed := io.BytesIO())
    return fits.ImageHDU(np.frombuffer(packed.getvalue(), "u1"), name="ASDF")


@pytest.mark.parametrize(
    "shift, shape, expected_x, said",
    [(0.2, SHAPE, 20.2, ""), (400, (2048, 2048), 20, "cropped"), (3, SHAPE, 23, "the GWCS is used")],
)
def test_a_cropped_webb_file_is_placed_by_its_header(tmp_path, caplog, shift, shape, expected_x, said):
    science = image(name="SCI")
    write(tmp_path / "a.fits", science, gwcs_hdu(science.header, shift, shape), first=NIRCAM)
    with only(tmp_path, "nircam") as exposure:
        assert np.ravel(exposure.pixel_to_sky(np.array([expected_x]), np.array([30.0]))) == pytest.approx(
            [150, 30], abs=1e-8
        )
    assert said in caplog.text and bool(said) == bool(caplog.text)


def gaussian(sigma, oversampling=4):
    line = np.exp(-0.5 * (np.arange(-40, 41) / (sigma * oversampling)) ** 2)
    return np.outer(line, line) / line.sum() ** 2


def width(folder, cards, format, *hdus):
    """Return the σ, in its pixels, of the PSF that an exposure gets from a file."""
    write(folder / "in/a.fits", first=cards)
    fits.HDUList(list(hdus)).writeto(folder / "psf.fits")
    with only(folder / "in", format) as exposure:
        psf = load_psf(str(folder / "psf.fits"), exposure)
    samples = psf.at(24, 20)
    return (4 * np.pi * (samples**2).sum() / samples.sum() ** 2) ** -0.5 / psf.oversampling


def test_stpsfs_distorted_hdu_is_sampled_as_det_samp_says_and_gets_the_pixel(tmp_path):
    cards = {"OVERSAMP": 2, "DET_SAMP": 4}
    first = fits.PrimaryHDU(gaussian(1), fits.Header(cards | {"EXTNAME": "OVERSAMP"}))
    found = width(tmp_path, NIRCAM, "nircam", first, fits.ImageHDU(gaussian(2), fits.Header(cards), "OVERDIST"))
    assert found == pytest.approx(np.hypot(2, 12**-0.5), rel=0.002)


def test_stpsfs_grid_is_read_where_the_subarray_lies(tmp_path):
    nodes = [(y, x) for x in (0.0, 1000.0, 2047.0) for y in (0.0, 900.0, 2047.0)]
    cards = {"DET_SAMP": 4} | {f"DET_YX{k}": str(node) for k, node in enumerate(nodes)}
    cube = [16 * gaussian(2 if y < 1000 <= x else 1) for y, x in nodes]
    subarray = NIRCAM | {"SUBSTRT1": 1500, "SUBSTRT2": 100}
    assert width(tmp_path, subarray, "nircam", fits.PrimaryHDU(cube, fits.Header(cards))) == pytest.approx(2, rel=0.002)


@pytest.mark.parametrize("detector, row, column", [("NRCA1", 0, 0), ("NRCB2", 0, 3), ("NRCA4", 1, 1), ("NRCB1", 1, 3)])
def test_each_short_wave_detector_has_its_part_of_the_library(tmp_path, detector, row, column):
    nodes = [" ".join(str(2048 * step + at) for at in (1, 512, 1024, 1536, 2048)) for step in range(4)]
    cards = dict(zip(("IPSFXA5", "IPSFXB5", "IPSFXC5", "IPSFXD5", "JPSFYA5", "JPSFYB5"), nodes * 2))
    cube = [gaussian(2 if (y // 5, x // 5) == (row, column) else 1) for y, x in np.ndindex(10, 20)]
    library = fits.PrimaryHDU(cube, fits.Header({"NXPSFS": 20, "NYPSFS": 10} | cards))
    assert width(tmp_path, NIRCAM | {"DETECTOR": detector}, "nircam", library) == pytest.approx(2, rel=0.002)


def test_a_binned_image_gets_the_librarys_psf_on_its_own_pixels(tmp_path):
    cards = {"NXPSFS": 3, "NYPSFS": 1, "IPSFX01": 1, "IPSFX02": 1900, "IPSFX03": 4096, "JPSFY01": 1}
    library = fits.PrimaryHDU([gaussian(1), gaussian(2.2), gaussian(2.2)], fits.Header(cards))
    binned = UVIS | {"BINAXIS1": 2, "LTV1": -999.75}
    assert width(tmp_path, binned, "wfc3_uvis", library) == pytest.approx(np.hypot(2.2, 0.5) / 2, rel=0.005)
    assert only(tmp_path / "in", "wfc3_uvis").channel_edges() == (24,)
