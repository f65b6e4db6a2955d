"""Compressed blocks: the codes against their definition, and the files as commands meet them."""

import gzip
import shutil
import zlib

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom.mosaic.archiving import archive
from mpimcom.products.compressed.codes import Code
from tests.support import SHARED, cli, image_bytes, needs_shared

MOSAIC = {
    "LAKERNEL": "Sky", "BLOCK": 2, "OUTSIZE": [2, 15, 0.04], "PAD": 1, "EXTRAINPUT": ["cstar12", "whitenoise1"],
    "OUTMAPS": "USN",
}  # fmt: skip
HALF_STEPS = {"SCI": 0, "cstar12": 2**-24 * 1.13, "whitenoise1": 2**-11 * 1.001}  # with float32's rounding
codes = st.builds(
    Code, st.just(-2.0), st.just(3.0), st.integers(1, 24), st.sampled_from(["I24A", "I24B"]), st.sampled_from([1, 0.5]),
    st.booleans(), st.sampled_from([-1, 0, 1, 300]), st.booleans(),
)  # fmt: skip


def arranged_slowly(code, levels):
    top, numbers = 2**code.bits, levels.ravel().tolist()
    if code.differenced:
        numbers = [(q - before) % top for q, before in zip(numbers, [0, *numbers])]
    if code.bias > 0:
        numbers = [(q + code.bias) % top for q in numbers]
    if code.bias == -1:
        numbers = [2 * q if q < top / 2 else 2 * (top - q) - 1 for q in numbers]
    if code.scheme == "I24A":
        return numbers
    stored = []
    for shift in range(0, code.bits, 8):
        plane = [q >> shift & 255 for q in numbers]
        bits = [byte >> j & 1 for j in range(8) for byte in plane]
        regrouped = [sum(bits[8 * k + j] << j for j in range(8)) for k in range(len(plane))]
        stored += regrouped if code.regrouped else plane
    return stored


@given(codes, st.integers(1, 7), st.integers(0, 99))
def test_a_code_follows_its_definition_and_comes_back(code, side, seed):
    image = np.random.default_rng(seed).uniform(-2, 3, (side, side)).astype(np.float32)
    levels = code.quantised(image)
    assert code.arranged(levels).ravel().tolist() == arranged_slowly(code, levels)
    assert (Code.from_cards(code.cards()).levels(code.arranged(levels), image.shape) == levels).all()
    assert np.abs(code.values(levels) - image).max() <= 2.5 / code.power / 2**code.bits + 3e-7


@needs_shared
@pytest.mark.parametrize("name", ["production", "options"])
def test_pyimcoms_files_are_read_as_it_reads_them(name):
    block = mpimcom.open_block(SHARED / f"peer/{name}_00_00.cpr.fits.gz")
    want = fits.getdata(SHARED / f"peer/{name}_decompressed.fits").astype(np.float32)
    np.testing.assert_array_max_ulp(block.plain_hdus()["PRIMARY"].data.astype(np.float32), want, 1)


@pytest.fixture(scope="module")
def made(written_scene, tmp_path_factory):
    runs = written_scene.within(tmp_path_factory.mktemp("plain"))
    for number in range(4):
        runs.coadd(block=number, **MOSAIC)
    return runs


@pytest.fixture
def mosaic(made, runs):
    shutil.copytree(made.folder / "out", runs.folder / "out")
    return mpimcom.Mosaic(runs.file(**MOSAIC))


def compress_all(mosaic, keep=False):
    for number, path in mosaic.paths.items():
        archive(mosaic.block(number), mosaic.outputs.compressed(number))
        if not keep:
            path.unlink()


def layers(mosaic):
    return {name: mosaic.read(name, mosaic.extent) for name in HALF_STEPS}


@pytest.mark.slow
def test_extreme_values_and_nans_are_kept_and_the_error_is_stated(mosaic):
    with fits.open(mosaic.paths[0], "update", checksum=True) as hdus:
        hdus[0].data[0, 2, 20, 20:25] = np.nan, np.inf, -3e30, 8.0001, 8.0
    plain = mosaic.block(0)
    errors = archive(plain, mosaic.outputs.compressed(0))
    packed = mpimcom.open_block(mosaic.outputs.compressed(0))
    np.testing.assert_array_equal(packed.stored("whitenoise1")[20, 20:24], plain.stored("whitenoise1")[20, 20:24])
    for name, limit in HALF_STEPS.items():
        with np.errstate(invalid="ignore"):
            assert np.nanmax(np.abs(packed.stored(name) - plain.stored(name))) == errors.get(name, 0) <= limit
    assert packed.inputs == plain.inputs and (packed.map("U") == plain.map("U")).all()


@pytest.mark.slow
def test_ranks_compress_a_mosaic_which_every_command_then_reads(mosaic, runs):
    config, want, originals = runs.file(**MOSAIC), layers(mosaic), [path.read_bytes() for path in mosaic.paths.values()]
    assert "4 block(s) compressed" in cli("compress", config, ranks=2)
    assert originals == [path.read_bytes() for path in mosaic.paths.values()]
    assert mpimcom.Mosaic(config).paths == mosaic.paths  # the exact ones win
    for path in mosaic.paths.values():
        path.unlink()
    assert "4 were so already" in cli("compress", config)
    assert "padding shared into 4" in cli("collect", config)
    for name, image in layers(mpimcom.Mosaic(runs.folder / "out")).items():
        assert np.abs(image - want[name]).max() <= 5 * HALF_STEPS[name]  # four blocks meet, and are coded again
    cli("run", config)
    cli("report", config)
    assert len(list((runs.folder / "out").glob("coadd_0*.fits*"))) == 4


def test_no_original_is_replaced(mosaic):
    compress_all(mosaic, keep=True)
    kept = mosaic.outputs.compressed(1).read_bytes()
    for path in (mosaic.outputs.compressed(1), mosaic.paths[0]):
        with pytest.raises(mpimcom.MpimcomError, match="another coadd|must end in"):
            archive(mosaic.block(0), path)
    assert mosaic.outputs.compressed(1).read_bytes() == kept
    mosaic.outputs.compressed(1).write_bytes(kept[:-100])
    assert archive(mosaic.block(1), mosaic.outputs.compressed(1))
    assert image_bytes(mosaic.outputs.compressed(1))["PRIMARY"]


def test_a_block_that_is_made_again_loses_its_compressed_twin(mosaic):
    compress_all(mosaic, keep=True)
    mpimcom.coadd_block(mosaic.config, 3, overwrite=True)
    assert [mosaic.outputs.compressed(number).exists() for number in range(4)] == [True, True, True, False]


def test_blocks_without_a_label_are_unpacked_only_when_needed(mosaic):
    compress_all(mosaic)
    for number in range(4):
        path = mosaic.outputs.compressed(number)
        with fits.open(path) as hdus:  # as PyIMCOM leaves them
            del hdus[0].header["MPIMCPR"], hdus[0].header["SETTINGS"]
            hdus.writeto(path.with_name("new.fits.gz"))
        path.with_name("new.fits.gz").replace(path)
    path.write_bytes(path.read_bytes()[:-2000])
    found = mpimcom.Mosaic(mosaic.config)
    assert np.isfinite(found.read("whitenoise1", mpimcom.Window(15, 25, 15, 25))).all()
    assert not found.problems and list(found.paths) == [0, 1, 2] and "truncated" in found.problems[3]


def with_card(raw, keyword, value, after=b""):
    start = raw.index(keyword.ljust(8).encode() + b"=", raw.index(after))
    return raw[:start] + str(fits.Card(keyword, value)).encode() + raw[start + 80 :]


def unsealed(raw):
    return raw.replace(b"CHECKSUM=", b"COMMENT  ").replace(b"DATASUM =", b"COMMENT  ")


def endless(raw):
    packer = zlib.compressobj(wbits=31)
    start = packer.compress(raw) + packer.flush(zlib.Z_FULL_FLUSH)
    return start + 20_000 * (packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH))


def before_hdu(raw, name):
    return raw[: raw.rindex(b"XTENSION", 0, raw.index(b"= '" + name))]


def flipped(packed):
    return packed[: len(packed) // 2] + bytes([packed[len(packed) // 2] ^ 4]) + packed[len(packed) // 2 + 1 :]


DAMAGE = {
    "cut short": (lambda raw: gzip.compress(raw)[:-500], "truncated"),
    "cut in the trailer": (lambda raw: gzip.compress(raw)[:-4], "truncated"),
    "a flipped bit": (lambda raw: flipped(gzip.compress(raw)), "damaged"),
    "a lost layer": (lambda raw: gzip.compress(before_hdu(raw, b"HSHX0002")), "lacks HSHX0002"),
    "a lost list": (lambda raw: gzip.compress(before_hdu(raw, b"HSHV0002")), "lacks HSHV0002"),
    "all codes lost": (lambda raw: gzip.compress(before_hdu(raw, b"CPRESS")), "lacks HSHX0002"),
    "too wide": (lambda raw: gzip.compress(with_card(raw, "NAXIS1", 10**6)), "limit is 16384"),
    "too many layers": (lambda raw: endless(with_card(raw, "NAXIS3", 10**7)), "limit of 32 GiB"),
    "longer than it could be": (lambda raw: gzip.compress(with_card(raw, "NAXIS3", 10**5)), "truncated"),
    "20 GB of zeros after it": (endless, "past its last HDU"),
    "an oversized layer": (lambda raw: endless(with_card(raw, "NAXIS3", 10**6, b"0002:SCHEME")), "larger than its"),
    "an unknown scheme": (lambda raw: gzip.compress(unsealed(raw).replace(b"'I24B", b"'I99Z")), "SCHEME"),
    "wrong bits": (lambda raw: gzip.compress(unsealed(with_card(raw, "BITKEEP", 20, b"'HSHX0002"))), "shape"),
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_damaged_or_oversized_file_is_refused_by_name(mosaic, kind):
    path, (spoil, cause) = mosaic.outputs.compressed(0), DAMAGE[kind]
    archive(mosaic.block(0), path)
    path.write_bytes(spoil(gzip.decompress(path.read_bytes())))
    with pytest.raises(mpimcom.MpimcomError, match=f"{path.name}: .*{cause}"):
        mpimcom.open_block(path).layer("whitenoise1")
