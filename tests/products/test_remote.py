"""Blocks at web and S3 addresses, on a server that the tests start on this host."""

import base64
import json
import re
import shutil
import socket
import ssl
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

import mpimcom
from mpimcom import retry
from mpimcom.addresses import without_secrets
from mpimcom.mosaic.archiving import archive
from mpimcom.remote import Remote
from tests.small_frames import CENTRE, GIVEN, Frames
from tests.support import cli

pytest.importorskip("fsspec")
MOSAIC = {
    "LAKERNEL": "Empirical", "EMPIRNQC": True, "INPAD": 0.2, "BLOCK": 2, "OUTSIZE": [10, 16, 0.02],
    "EXTRAINPUT": ["whitenoise1", "whitenoise2"],
}  # fmt: skip


class Handler(BaseHTTPRequestHandler):
    """It answers as a web server does, which for a whole object or a range of one is as S3 does too."""

    def log_message(self, *_):
        pass

    def answer(self, status, body=b"", length=None, **headers):
        self.send_response(status)
        for name, value in {"Content-Length": len(body) if length is None else length, **headers}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.server.sent += len(body)
            self.wfile.write(body)

    def do_GET(self):
        name, _, query = self.path.lstrip("/").partition("?")
        self.server.asked.append(name)
        self.server.authorisations.append(self.headers["Authorization"])
        if self.server.demands not in (None, (query, self.headers["Authorization"])):
            return self.answer(403)
        fault, path = self.server.fault(len(self.server.asked)), self.server.folder / name
        if isinstance(fault, int):
            return self.answer(fault)
        if "list-type" in query:
            return self.answer(200, b"<ListBucketResult><KeyCount>0</KeyCount></ListBucketResult>")
        if not path.is_file():
            return self.answer(404)
        body, status, tag = path.read_bytes(), 200, f'"{path.stat().st_mtime_ns}"'
        if (wanted := re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))) and fault != "no ranges":
            body, status = body[int(wanted[1]) : int(wanted[2]) + 1], 206
        self.answer(status, body[: len(body) // 2] if fault == "cut" else body, len(body), ETag=tag)

    do_HEAD = do_GET


@contextmanager
def serving(folder, context=None):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if context:
            server.socket = context.wrap_socket(server.socket, server_side=True)
        server.folder, server.asked, server.sent, server.fault = folder, [], 0, lambda request: None
        server.demands = None  # a query and an authorisation, without which it refuses
        server.authorisations = []
        server.url = f"http{'s' * bool(context)}://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture(scope="module")
def local(written_scene, tmp_path_factory):
    runs = written_scene.within(tmp_path_factory.mktemp("served"))
    for number in range(4):
        runs.coadd(block=number, **MOSAIC)
    return mpimcom.Mosaic(runs.file(**MOSAIC))


@pytest.fixture
def server(local, tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES_SECONDS", (0, 0, 0, 0))
    shutil.copytree(local.paths[0].parent, tmp_path / "blocks")
    with serving(tmp_path) as running:
        yield running


def assert_same(remote, local, name="whitenoise1", limit=0):
    np.testing.assert_allclose(remote.read(name, local.extent), local.read(name, local.extent), rtol=0, atol=limit)


@pytest.mark.slow
def test_a_cutout_fetches_its_own_rows_of_its_own_block(local, server):
    window, mosaic = local.own_pixels(3).grown(-70), mpimcom.Mosaic(f"{server.url}/blocks/coadd_01_01.fits")
    np.testing.assert_array_equal(mosaic.read("whitenoise2", window), local.read("whitenoise2", window))
    server.sent = 0
    mosaic.read("SCI", window)
    assert server.sent <= 20 * 160 * 5 and set(server.asked) == {"blocks/coadd_01_01.fits"}


def test_neighbours_are_found_by_name_or_by_template(local, server):
    assert_same(mpimcom.Mosaic(f"{server.url}/blocks/coadd_00_01.fits"), local)
    assert_same(mpimcom.Mosaic(local.config.model_copy(update={"out": f"{server.url}/blocks/coadd"})), local)
    for number in range(4):
        (folder := server.folder / f"Row{number % 2:02d}").mkdir(exist_ok=True)
        archive(local.block(number), folder / f"prod_{number // 2}_map.cpr.fits.gz")
    for root in (server.url, server.folder):
        assert_same(mpimcom.Mosaic(f"{root}/Row{{1:02d}}/prod_{{0}}^_01_00_map.cpr.fits.gz"), local, limit=2e-3)


@pytest.mark.parametrize("fault", [503, 429, "cut"])
def test_passing_failures_are_retried(local, server, fault):
    server.fault = lambda request: fault if request % 3 else None
    assert_same(mpimcom.Mosaic(f"{server.url}/blocks/coadd_00_00.fits"), local)


@pytest.mark.parametrize(
    "fault, cause, most",
    [(500, "answers 500", 10), (403, "answers 403", 2), (404, "no such", 2), ("no ranges", "parts", 3)],
)
def test_lasting_failures_are_named(server, fault, cause, most):
    server.fault = lambda request: fault
    with pytest.raises(mpimcom.MpimcomError, match=f"{server.url}/blocks/coadd_00_00.fits: .*{cause}"):
        mpimcom.open_block(f"{server.url}/blocks/coadd_00_00.fits")
    assert len(server.asked) <= most


def test_a_server_that_is_down_is_not_taken_for_a_missing_block(server):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(mpimcom.MpimcomError, match="cannot be read"):
            mpimcom.open_block(f"http://127.0.0.1:{closed.getsockname()[1]}/coadd_00_00.fits")


def test_a_neighbour_that_is_absent_or_another_block_is_left_out(server):
    (server.folder / "blocks/coadd_00_01.fits").unlink()
    shutil.copy(server.folder / "blocks/coadd_00_00.fits", server.folder / "blocks/coadd_01_00.fits")
    mosaic = mpimcom.Mosaic(f"{server.url}/blocks/coadd_00_00.fits")
    assert list(mosaic.paths) == [0, 3] and list(mosaic.problems) == [2] and "holds block 00_00" in mosaic.problems[2]


def test_other_schemes_and_remote_outputs_are_refused(runs):
    with pytest.raises(mpimcom.MpimcomError, match="https://"):
        mpimcom.open_block("ftp://127.0.0.1/coadd_00_00.fits")
    with pytest.raises(mpimcom.MpimcomError, match="OUT"):
        runs.config(OUT="s3://blocks/coadd")


def assert_cutout(local, folder):
    np.testing.assert_array_equal(fits.getdata(folder / "coadd_cutout.fits"), local.read("SCI", local.extent))


@pytest.mark.slow
def test_the_command_reads_s3(local, server, tmp_path):
    pytest.importorskip("s3fs")
    server.fault = lambda request: 503 if request in (2, 9) else None
    env = {"FSSPEC_S3_ENDPOINT_URL": server.url, "AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    cli("cutout", "s3://blocks/coadd_00_00.fits", env=env, cwd=tmp_path)
    assert_cutout(local, tmp_path)
    assert "no such file" in cli("cutout", "s3://blocks/other_00_00.fits", env=env, cwd=tmp_path, status=1)


@pytest.mark.slow
def test_the_command_reads_https_from_a_trusted_server_only(local, server, tmp_path):
    authority, context = pytest.importorskip("trustme").CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path(tmp_path / "authority.pem")
    with serving(tmp_path, context) as secure:
        block = f"{secure.url}/blocks/coadd_00_00.fits"
        assert "certificate" in cli("cutout", block, cwd=tmp_path, status=1).lower()
        cli("cutout", block, cwd=tmp_path, env={"SSL_CERT_FILE": str(tmp_path / "authority.pem")})
    assert_cutout(local, tmp_path)


def test_exposures_at_an_address_give_the_local_coadd_from_a_part_of_their_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(retry, "PAUSES_SECONDS", (0, 0, 0, 0))
    Frames(count=3, shape=(1600, 200)).write(tmp_path / "in")
    paths = sorted((tmp_path / "in").iterdir())
    with serving(tmp_path) as server:
        server.fault = lambda request: {0: 503, 4: "cut"}.get(request % 9)
        far = mpimcom.coadd([f"{server.url}/in/{path.name}" for path in paths], CENTRE, 2, **GIVEN)
        assert server.sent < 0.6 * sum(path.stat().st_size for path in paths)
        server.fault = lambda request: 403
        with pytest.raises(mpimcom.MpimcomError, match="other.fits"):
            mpimcom.coadd([f"{server.url}/other.fits"], CENTRE, 2, **GIVEN)
    near = mpimcom.coadd(paths, CENTRE, 2, **GIVEN)
    assert np.abs(far.data - near.data).max() < 1e-3 * near.data.max()


SECRET = "Zq7SECRET"
SIGNED = f"sig=ab//c%2Fd%3A+e=&token={SECRET}"


@given(st.text("abcXYZ019%/+=&-_.~:", max_size=20), st.sampled_from(["", "me:pw@", "me:p@w@"]))
def test_an_address_keeps_its_secrets_to_itself(query, user):
    text = f"https://{user}host:80/in/a.fits?{query}x"
    remote = Remote.parse(text)
    assert remote.url == text
    assert str(remote) == repr(remote) == "https://host:80/in/a.fits"
    assert str(mpimcom.MpimcomError(f"{text}: is '{text}'")) == f"{remote}: is '{remote}'"
    assert (remote.parent / "b c.fits").url == text.replace("a.fits", "b%20c.fits")


def leaks(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return [path for path in files if SECRET in str(path) or SECRET.encode() in path.read_bytes()]


@pytest.mark.slow
def test_a_signed_association_works_and_leaks_into_nothing(tmp_path):
    frames = Frames(count=3)
    frames.write(tmp_path / "in")
    members = [{"expname": f"in/frame{number}.fits", "exptype": "science"} for number in range(3)]
    (tmp_path / "a_asn.json").write_text(json.dumps({"products": [{"name": "coadd", "members": members}]}))
    with serving(tmp_path) as server:
        server.demands = SIGNED, "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode()
        address = server.url.replace("//", f"//me:{SECRET}@") + f"/a_asn.json?{SIGNED}"
        given = "--set", "INPSF=psf.fits", "--set", f"CTR={CENTRE.ra.deg},{CENTRE.dec.deg}", "--size", 5
        env = {"NO_PROXY": "127.0.0.1"}
        said = cli("init", address, *given, cwd=tmp_path, env=env)
        for command in (["check"], ["run"], ["collect"], ["difference"], ["report"], ["cutout"]):
            said += cli(*command, "config.json", cwd=tmp_path, env=env)
        block = address.replace("a_asn.json", "out/coadd_00_00.fits")
        said += cli("cutout", block, "-o", "out/far.fits", cwd=tmp_path, env=env)
        said += cli("init", address.replace("a_asn", "b_asn"), "-o", "b.json", cwd=tmp_path, env=env, status=1)
    assert SECRET not in said
    assert not leaks(tmp_path / "out")
    assert mpimcom.Mosaic(tmp_path / "out").image().data.sum() == pytest.approx(frames.stars[:, 2].sum(), rel=0.02)


def test_a_kept_folder_holds_no_token_and_resumes_with_a_new_one(tmp_path):
    Frames(count=3).write(tmp_path / "in")
    with serving(tmp_path) as server:
        for query in (SIGNED, "token=renewed"):
            server.demands = query, None
            addresses = [f"{server.url}/in/frame{number}.fits?{query}" for number in range(3)]
            mpimcom.coadd(addresses, CENTRE, 2, folder=tmp_path / "kept", **GIVEN)
            assert not leaks(tmp_path / "kept")


@pytest.mark.slow
@pytest.mark.parametrize("has_credentials", [True, False])
def test_s3_finds_the_credentials_file_or_else_asks_anonymously(server, tmp_path, has_credentials):
    pytest.importorskip("s3fs")
    if has_credentials:
        (tmp_path / "keys").write_text("[default]\naws_access_key_id = MADEUP\naws_secret_access_key = madeup\n")
    env = {"FSSPEC_S3_ENDPOINT_URL": server.url, "AWS_EC2_METADATA_DISABLED": "true", "NO_PROXY": "127.0.0.1"}
    env |= {"AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "keys"), "AWS_CONFIG_FILE": str(tmp_path / "none")}
    cli("cutout", "s3://blocks/coadd_00_00.fits", env=env, cwd=tmp_path)
    assert {"MADEUP" in (header or "") for header in server.authorisations} == {has_credentials}


@pytest.mark.parametrize("password", ["ab/cd", "a?b#c", "a@b", "1a/2"])
def test_a_password_with_punctuation_is_kept_out_too(password):
    address = f"https://me:{password}@example.org:8443/in/a.fits"
    assert without_secrets(f"{address}: is missing") == "https://example.org:8443/in/a.fits: is missing"
    assert str(Remote.parse(address)) == "https://example.org:8443/in/a.fits"


def test_a_port_is_no_password():
    address = "https://example.org:8443/night@2/a.fits"
    assert without_secrets(address) == str(Remote.parse(address)) == address
