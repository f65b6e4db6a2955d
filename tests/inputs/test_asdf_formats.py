"""One scene in three formats. The mission's files are written by roman_datamodels itself."""

import asdf
import numpy as np
import pytest
from astropy.io import fits
from astropy.stats import sigma_clipped_stats
from roman_datamodels import datamodels, dqflags

from mpimcom import MpimcomError, Window
from mpimcom.instruments.roman.level2 import clipped_median, stable_obsid
from mpimcom.instruments.roman.quality_flags import DQ_BITS
from mpimcom.simulation.writers import level2_name, level2_tree, write_sparse
from tests.support import Runs, error, exposures_of, small_scene

pytestmark = pytest.mark.slow
WINDOW = Window(240, 260, 290, 310)


def write_mission_file(folder, frame, gain=1.0, compression="lz4", change=lambda model: None):
    tree = level2_tree(frame, 2)
    model = datamodels.ImageModel.create_fake_data(shape=(8, 8))
    model.data, model.dq, model.meta.wcs = tree["data"] * np.float32(gain), tree["dq"], tree["meta"]["wcs"]
    model.meta.instrument.detector, model.meta.instrument.optical_element = f"WFI{frame.sca:02d}", "F158"
    model.meta.photometry.conversion_megajanskys = tree["meta"]["photometry"]["conversion_megajanskys"] / gain
    model.meta.photometry.pixel_area = tree["meta"]["photometry"]["pixel_area"]
    change(model)
    path = folder / f"{level2_name(frame)}_wfi{frame.sca:02d}_f158_cal.asdf"
    model.save(path, all_array_compression=compression)
    return path


@pytest.fixture(scope="module")
def frames():
    return list(small_scene().frames())


def test_three_formats_give_one_coadd(runs, tmp_path, frames):
    simulated, mission = (
        Runs.write(runs.scene, tmp_path / f"é {form}", form, frames) for form in ("L2_2506", "roman_l2")
    )
    for frame, compression in zip(frames, ["lz4", "zlib", None]):
        write_mission_file(mission.inputs, frame, 1 + frame.obsid, compression)
    for kernel in ("Cholesky", "Sky"):
        expected = runs.coadd(kernel, LAKERNEL=kernel)
        for block in (other.coadd(kernel, LAKERNEL=kernel) for other in (simulated, mission)):
            assert error(block.layer(), expected.layer()) < 2e-5
            assert error(block.layer("whitenoise1"), expected.layer("whitenoise1")) < 1e-3
            assert error(block.weights, expected.weights) < 1e-4
            np.testing.assert_allclose(block.map("S"), expected.map("S"), rtol=2e-3)


def test_flags_are_the_missions():
    assert {name: 1 << bit for name, bit in DQ_BITS.items()}.items() <= {f.name: int(f) for f in dqflags.pixel}.items()
    assert stable_obsid("R0000101001001001001_0001") == 496084737


def test_mission_sky_flags_and_flux_scale(runs, tmp_path, frames):
    def change(model):
        model.dq[250, 300:303] = [1, 2, 4]
        model.meta["background"] = {"level": 0.25, "method": "local", "subtracted": False}

    path = write_mission_file(tmp_path, frames[0], change=change)

    def exposure(**changes):
        return exposures_of(runs.config(INDATA=[str(tmp_path), "roman_l2"], OBSFILE="", **changes))[0]

    assert (~exposure().read(WINDOW).usable).sum() == 1
    assert (~exposure(DQREJECT=["saturated", 4]).read(WINDOW).usable).sum() == 2
    assert [exposure(BACKGROUND=rule).sky_level for rule in ("median", "meta", "none", 0.1)] == [0.5, 0.25, 0, 0.1]
    expected = frames[0].science[WINDOW.within(frames[0].window)]
    assert error(exposure(FLUXSCALE="nominal").read(WINDOW).image, expected) < 1e-3
    path.rename(path.with_name(path.name.replace("wfi01", "wfi02")))
    with pytest.raises(MpimcomError, match="name says WFI02 but .* WFI01"):
        exposure().read(WINDOW)
    next(tmp_path.glob("*.asdf")).unlink()
    write_mission_file(
        tmp_path, frames[0], change=lambda model: setattr(model.meta.photometry, "conversion_megajanskys", -999999.0)
    )
    with pytest.raises(MpimcomError, match="conversion_megajanskys.*FLUXSCALE"):
        exposure().read(WINDOW)


@pytest.mark.parametrize("compression", ["lz4", None])
def test_cut_files_end_in_a_clear_error(runs, tmp_path, frames, compression):
    path = write_mission_file(tmp_path, frames[0], compression=compression)
    size = path.stat().st_size
    for share in (0.7, 0.3, 1e-4, 0):
        with open(path, "r+b") as stream:
            stream.truncate(int(size * share))
        with pytest.raises(MpimcomError, match=path.name):
            runs.coadd(INDATA=[str(tmp_path), "roman_l2"], OBSFILE="", LAKERNEL="Empirical", OUTMAPS="N")


def test_l2_2506_masks_and_layers(runs, tmp_path, frames):
    simulated = Runs.write(runs.scene, tmp_path / "l2", "L2_2506", frames[:1])
    (exposure,) = exposures_of(simulated.config())
    image = np.zeros((4088, 4088), np.float32)
    image[250, 300] = 3
    with asdf.open(exposure.path, lazy_load=False, memmap=False) as file:
        tree = {"roman": file["roman"]}
    asdf.AsdfFile(tree).write_to(exposure.path, all_array_compression="lz4")
    with pytest.raises(MpimcomError, match="_mask.fits: no such file"):
        exposure.read(WINDOW)
    fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(image.astype(np.uint8), name="MASK")]).writeto(exposure.files()[1])
    assert np.argwhere(~exposure.read(WINDOW).usable).tolist() == [[10, 10]]
    noise = {"noise": np.stack([0 * image, image]), "config": {"NOISE": {"LAYER": ["Ra", "Rz4S2"]}}}
    asdf.AsdfFile(noise).write_to(exposure.layer_file("noise"), all_array_compression="lz4")
    assert exposure.layer_pixels("noise", "rz4s2", WINDOW)[10, 10] == 3
    with pytest.raises(MpimcomError, match="it has Ra, Rz4S2"):
        exposure.layer_pixels("noise", "other", WINDOW)
    for exposure.sca, (y, x) in ((1, (4087 - 250, 300)), (3, (250, 4087 - 300))):
        for family in ("truth", "labnoise"):
            write_sparse(exposure.layer_file(family), Window.around(y, x, 0), np.array([[2.0]]))
            assert exposure.layer_pixels(family, "", WINDOW)[10, 10] == 2


@pytest.mark.parametrize("size", [1, 2, 7, 1000, 1001])
def test_the_sky_level_is_astropys_clipped_median(size):
    rng = np.random.default_rng(size)
    values = rng.standard_normal(size) + (rng.random(size) < 0.1) * rng.exponential(30, size)
    assert clipped_median(values) == sigma_clipped_stats(values)[1]
