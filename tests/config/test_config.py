import json
import logging
from contextlib import suppress

import jsonschema
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mpimcom import MpimcomError, load_config
from mpimcom.config.model import KEYS
from mpimcom.config.parsing import parse_assignments
from mpimcom.config.reference import json_schema
from mpimcom.instruments.roman.presets import PRESETS
from tests.support import ROOT

CLEAN = {
    "INDATA": ["données #1", "anlsim"], "FILTER": 2, "INPSF": ["psf", "anlsim", 8], "CTR": [9.5, -44.1], "BLOCK": 2,
    "OUTSIZE": [4, 16, 0.04], "OUT": "out/a", "KAPPAC": [0.0006], "PSFNORM": True, "EXTRAINPUT": ["cstar12"],
}  # fmt: skip
TEXT = json.dumps(CLEAN, indent=1, ensure_ascii=False)
TOML = "# a run\n" + "".join(f"{k.lower()} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in CLEAN.items())
SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": TEXT.encode("utf-16"),
    "utf16 without a mark": TEXT.encode("utf-16-be"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "comments": ("// a\n/* b */" + TEXT.replace('"FILTER": 2,', '"FILTER": 2, # it\'s H')).encode(),
    "trailing comma": TEXT.replace("\n}", ",\n}").encode(),
    "python": repr(CLEAN).encode(),
    "toml": TOML.encode("utf-8-sig"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_editors_save_them(form, tmp_path):
    (tmp_path / "c").write_bytes(SAVED[form])
    assert load_config(tmp_path / "c") == load_config(CLEAN)


def test_loose_spellings_become_pyimcoms(monkeypatch):
    monkeypatch.setenv("HOME", "/h")
    monkeypatch.setenv("RUN", "r1")
    typed = {"filter": "f158", "kappac": 6e-4, "LaKernel": "cholesky", "outpsf": "gaussian", "out": "~/$RUN/a"}
    settings = load_config(CLEAN, **typed, EXTRAINPUT="GSext12, Seed=1", PADSIDES="rl", OUTMAPS="nuk").to_dict()
    expected = {"FILTER": 2, "KAPPAC": [6e-4], "LAKERNEL": "Cholesky", "OUTPSF": "GAUSSIAN", "OUT": "/h/r1/a"}
    assert (
        settings.items() >= (expected | {"EXTRAINPUT": ["gsext12,seed=1"], "PADSIDES": "LR", "OUTMAPS": "UN"}).items()
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, message",
    [
        ({"OUTSIZ": 1}, "did you mean OUTSIZE"),
        ({"OUTSIZE": [3, 16, 0.04]}, r"OUTSIZE\[0\].*multiple of 2"),
        ({"OUTSIZE": [4, 16]}, "OUTSIZE must be a list"),
        ({"OUTSIZE": [2000, 200, 0.04]}, "limit is 16384"),
        ({"FADE": 9}, "FADE 9"),
        ({"BLOCK": True}, "BLOCK: expected a number"),
        ({"CTR": [0, float("nan")]}, r"CTR\[1\]"),
        ({"KAPPAC": [1e-3, 1e-4]}, "rising"),
        ({"KAPPAC": [1e-4, 1e-3], "LAKERNEL": "Sky"}, "KAPPAC must be one value"),
        ({"LAKERNEL": "Cholesk"}, "did you mean Cholesky"),
        ({"PSFSPLIT": [4, 3, 0.01]}, "PSFSPLIT"),
        ({"EXTRAINPUT": ["whitenose1"]}, "did you mean whitenoise"),
        ({"EXTRAINPUT": ["gsext12,shear=2"]}, "shear"),
        ({"INDATA": ["in", "anlsm"]}, "did you mean anlsim"),
        ({"OUT": "$NO_SUCH_VARIABLE/a"}, "NO_SUCH_VARIABLE"),
        ({"NOUT": 2, "OUTPSF2": "square"}, "OUTPSF2"),
        ({"FADE": -1, "PAD": "x"}, "FADE.*PAD"),
    ],
)
def test_faults_are_named(change, message):
    with pytest.raises(MpimcomError, match=message):
        load_config(CLEAN | change)


@pytest.mark.parametrize(
    "text, message",
    [
        (b'{"BLOCK": 1, "block": 2}', "BLOCK is given twice"),
        (b'{"BLOCK": 1, /**/ "BLOCK": 2}', "BLOCK is given twice"),
        (b"BLOCK = 1\nBLOCK = 2", "BLOCK is given twice"),
        (TEXT.encode("cp1252"), "line 3 is not valid UTF-8"),
        (b"", "empty"),
        (b"[" * 5000, "not valid JSON"),
    ],
)
def test_ambiguous_files_are_refused(text, message, tmp_path):
    (tmp_path / "c.json").write_bytes(text)
    with pytest.raises(MpimcomError, match=f"c.json.*{message}"):
        load_config(tmp_path / "c.json")


def test_keys_of_other_tools_get_a_line_each(caplog):
    caplog.set_level(logging.INFO)
    assert load_config(CLEAN, PSFSPLIT="", DSMODEL=[None, None], GAINDIR="") == load_config(CLEAN) and not caplog.text
    assert load_config(CLEAN, DSMODEL=["a", 1], GAINDIR="x").cleaning == ("stripes",)
    assert [message.split(": ")[1] for message in caplog.messages] == ["DSMODEL", "GAINDIR"]
    assert not load_config(CLEAN, DSMODEL=["a", 1], CLEAN=[]).cleaning and "have no effect" in caplog.text


def test_sky_has_a_kappa_of_its_own_for_each_band():
    bare = {key: value for key, value in CLEAN.items() if key != "KAPPAC"}
    kappas = [load_config(bare, LAKERNEL="sky", FILTER=band).kappas for band in ("R062", "F106", 2, "F184")]
    assert kappas == [(1e-4,), (4e-5,), (1e-5,), (7e-6,)]
    assert load_config(CLEAN, LAKERNEL="Sky").kappas == (6e-4,)
    assert load_config(load_config(bare, LAKERNEL="Sky"), LAKERNEL="Eigen").kappas == (1e-5, 1e-4, 1e-3)


def test_set_values():
    typed = ["ctr=[1, -2]", "OUT=a b/c", "INDATA=[in,anlsim]", "PSFNORM=True", "KAPPAC=1e-3"]
    assert parse_assignments(typed) == {
        "CTR": [1, -2],
        "OUT": "a b/c",
        "INDATA": ["in", "anlsim"],
        "PSFNORM": True,
        "KAPPAC": 1e-3,
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", PRESETS)
def test_shipped_configs_load_and_fit_the_schema(name):
    path = ROOT / "configs" / f"{name}.json"
    config = load_config(path)
    assert config == load_config(PRESETS[name])
    assert load_config(config.to_dict()).to_dict() == config.to_dict()
    jsonschema.validate(json.loads(path.read_text()), json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(PRESETS[name] | {"FADE": -1}, json_schema())


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(), lambda v: st.lists(v, max_size=4), max_leaves=4
)


@pytest.mark.slow
@given(st.dictionaries(st.sampled_from([*KEYS, "OUTPSF2", "PSFSPLIT"]), VALUES, min_size=6, max_size=12))
def test_any_values_give_a_config_or_one_line(changes):
    for name, value in changes.items():
        try:
            config = load_config(CLEAN | {name: value})
        except MpimcomError as error:
            assert name in str(error) and "\n" not in str(error)
        else:
            assert load_config(config.to_dict()).to_dict() == config.to_dict()


@given(st.sampled_from(list(SAVED.values())), st.integers(0, 300), st.integers(0, 9), st.binary(max_size=4))
def test_damaged_files_give_no_traceback(tmp_path, saved, start, length, junk):
    (tmp_path / "c").write_bytes(saved[:start] + junk + saved[start + length :])
    with suppress(MpimcomError):
        assert load_config(tmp_path / "c").blocks_per_side >= 1
