"""Random sequences of jobs that claim, pause, die, resume, overwrite and collect, on one small mosaic.

A job is a real one, on a thread of its own. It is held just before any of its renames, the only way in which it
changes a file. A held job may have its lease lapse, may wake much later, or may never wake, which is a kill.
"""

import os
import random
import shutil
import threading
import time

import numpy as np
import pytest
from astropy.io import fits

import mpimcom
from mpimcom.coadding import reading
from mpimcom.errors import MpimcomError
from mpimcom.mosaic.collection import collect
from mpimcom.parallel import fence, lease
from mpimcom.parallel.team import Team
from mpimcom.run.job import Job, RunOptions
from mpimcom.run.life import LEGAL_FROM, Claim, Ledger, Move, State
from tests.support import image_bytes, long

MOSAIC = {
    "BLOCK": 2,
    "OUTSIZE": [4, 4, 0.08],
    "PAD": 2,
    "FADE": 1,
    "LAKERNEL": "Empirical",
    "EMPIRNQC": True,
    "EXTRAINPUT": ["whitenoise1"],
}
RADII = (0.15, 0.25)  # INPAD: two settings that give blocks of the same form
EVERY = range(4)


class Killed(BaseException):
    pass


class Actor(threading.Thread):
    def __init__(self, work):
        super().__init__(daemon=True)
        self.work, self.allowance, self.is_dead, self.crash = work, 0, False, None
        self.go, self.held = threading.Semaphore(0), threading.Semaphore(0)
        self.has_ended = False
        self.start()
        self.held.acquire()

    def run(self):
        try:
            self.gate()
            self.work()
        except MpimcomError as refusal:
            assert "\n" not in str(refusal)
        except Killed:
            pass
        except BaseException as error:
            self.crash = error
        self.has_ended = True
        self.held.release()

    def gate(self):
        if self.allowance == 0 and not self.is_dead:
            self.held.release()
            self.go.acquire()
        if self.is_dead:
            raise Killed
        self.allowance -= 1

    def advance(self, steps):
        if not self.has_ended:
            self.allowance = steps
            self.go.release()
            assert self.held.acquire(timeout=120)
        if self.crash:
            raise self.crash

    def kill(self):
        self.is_dead = True
        self.advance(0)


@pytest.fixture(scope="module")
def loaded():
    """Each block's inputs are read once, for all the jobs."""
    return {}


@pytest.fixture
def stage(runs, monkeypatch, loaded):
    def gated(function):
        def call(*arguments):
            if isinstance(actor := threading.current_thread(), Actor):
                actor.gate()
            return function(*arguments)

        return call

    def load(config, geometry, footprint, calibration, real=reading.load_exposure):
        if (key := (geometry.number, footprint.exposure.path)) not in loaded:
            loaded[key] = real(config, geometry, footprint, calibration)
        return loaded[key]

    monkeypatch.setattr(fence.Fence, "_move_out", gated(fence.Fence._move_out))
    monkeypatch.setattr(fence.Fence, "remove", gated(fence.Fence.remove))
    monkeypatch.setattr(lease, "_end", gated(lease._end))
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 3600)
    monkeypatch.setattr(fence, "sync", lambda path: None)
    monkeypatch.setattr("mpimcom.run.block_run.load_exposure", load)
    return runs


@pytest.fixture(scope="module")
def truths(written_scene, tmp_path_factory):
    """By the digest of the settings: the blocks' bits before and after `collect`."""
    runs, found = written_scene.within(tmp_path_factory.mktemp("truths")), {}
    for radius in RADII:
        config = runs.config(str(radius), **MOSAIC, INPAD=radius)
        Job(config).run(EVERY)
        plain = [image_bytes(path) for path in mpimcom.Mosaic(config).paths.values()]
        collect(mpimcom.Mosaic(config), EVERY, Team())
        found[config.acceptance_arcsec] = plain, [image_bytes(path) for path in mpimcom.Mosaic(config).paths.values()]
    return found


def let_leases_lapse(folder):
    for path in folder.rglob("lease.json"):
        os.utime(path, (time.time() - 600,) * 2)


def assert_every_block_is_right(folder, truths, had):
    """Whatever is in a block's place is what one clean job gives, and a block that was there has not gone."""
    present = set(folder.glob("coadd_??_??.fits"))
    assert had <= present
    for path in present:
        block = mpimcom.open_block(path)
        assert image_bytes(path) == truths[block.config.acceptance_arcsec][block.is_shared][block.geometry.number]
    return present


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, *map(long, range(3, 14))])
def test_any_sequence_of_moves_ends_in_the_right_bits_or_a_refusal(stage, truths, seed):
    rng, folder, actors, present = random.Random(seed), stage.folder / "out", [], set()
    configs = [stage.config(**MOSAIC, INPAD=radius) for radius in RADII]

    def job(config, overwrite, numbers):
        return lambda: Job(config, options=RunOptions(overwrite, checkpoint_seconds=0)).run(numbers)

    for _ in range(40):
        move = rng.choices(["run", "overwrite", "collect", "resume", "lapse", "kill"], [4, 2, 2, 6, 3, 1])[0]
        config, actors = rng.choices(configs, [3, 1])[0], [actor for actor in actors if not actor.has_ended]
        if move in ("run", "overwrite"):
            actors.append(Actor(job(config, move == "overwrite", rng.choice([EVERY, [rng.randrange(4)]]))))
        elif move == "collect":
            actors.append(Actor(lambda config=config: collect(mpimcom.Mosaic(config), EVERY, Team())))
        if move == "lapse":
            let_leases_lapse(folder)
        elif move == "kill" and actors:
            rng.choice(actors).kill()
        elif actors:
            (rng.choice(actors) if move == "resume" else actors[-1]).advance(rng.choice([2, 3, 5, 8, 13, 21, 1000]))
        present = assert_every_block_is_right(folder, truths, present)
    let_leases_lapse(folder)
    try:
        outcomes = job(configs[0], False, EVERY)()
    except MpimcomError as refusal:
        assert "INPAD was 0.25 and is now 0.15" in str(refusal) and "--overwrite" in str(refusal)
        outcomes = job(configs[0], True, EVERY)()
    assert all(outcome.ending.has_block for outcome in outcomes)
    assert not collect(mpimcom.Mosaic(configs[0]), EVERY, Team()).unshared
    assert [image_bytes(path) for path in sorted(folder.glob("*.fits"))] == truths[configs[0].acceptance_arcsec][1]
    for actor in actors:  # those that wake last may coadd or pad, but never wrongly
        actor.advance(1000)
    assert_every_block_is_right(folder, truths, present)


def test_a_holder_that_lost_its_lease_can_change_nothing(runs):
    ledger = Ledger(runs.config(**MOSAIC))
    late = ledger.claim(0, Move.COADD)
    assert ledger.claim(0, Move.COADD).state is State.RUNNING
    let_leases_lapse(runs.folder)
    Job(ledger.config).run([0])
    with ledger.claim(0, Move.START_AGAIN) as fresh:  # the block's folder, and a lease in it, exist again
        before = {path: path.read_bytes() for path in runs.folder.rglob("*") if path.is_file()}
        attempts = (
            lambda: late.note_progress([], 0.5, 1),
            lambda: late.fail("why", "job"),
            lambda: late.finish(lambda path: path.write_text("stale"), b"stale"),
            lambda: late.fence.remove(ledger.outputs.block(0)),
        )
        for attempt in attempts:
            with pytest.raises(MpimcomError, match="another job has taken it over"):
                attempt()
        late.lease.release()
        fresh.fence.require_standing()
        assert {path: path.read_bytes() for path in runs.folder.rglob("*") if path.is_file()} == before


@pytest.mark.slow
def test_an_old_block_stays_until_its_replacement_is_written(own_runs):
    old = image_bytes(path := own_runs.coadd().path)
    shutil.move(own_runs.inputs / "psf", own_runs.inputs / "away")
    config = own_runs.config(INPAD=0.4)
    with pytest.raises(MpimcomError, match="no such file"):
        mpimcom.coadd_block(config, overwrite=True)
    status = Ledger(config).status(0)
    assert (status.state, status.is_being_replaced, image_bytes(path)) == (State.FAILED, True, old)
    shutil.move(own_runs.inputs / "away", own_runs.inputs / "psf")
    assert image_bytes(own_runs.coadd().path) == old  # under the old settings it is still done
    assert mpimcom.coadd_block(config).config.acceptance_arcsec == 0.4
    assert not Ledger(config).listing.begun


@pytest.mark.slow
def test_every_state_allows_only_its_moves(runs):
    config = runs.config(**MOSAIC | {"BLOCK": 3})
    Job(config).run([0, 1, 2])
    ledger = Ledger(config)
    ledger.outputs.block(1).write_bytes(ledger.outputs.block(1).read_bytes()[:-3000])
    shutil.copy(runs.coadd("other", 2, **MOSAIC | {"BLOCK": 3, "INPAD": 0.3}).path, ledger.outputs.block(2))
    shutil.copy(ledger.outputs.block(0), ledger.outputs.block(3))
    with ledger.claim(4, Move.COADD) as claim:
        claim.fail("why", "job")
    with ledger.claim(5, Move.COADD):
        states = [status.state for status in Ledger(config).statuses(range(7))]
        assert states == ["done", "damaged", "mismatched", "damaged", "failed", "running", "waiting"]
        for number, state in enumerate(states):
            for move in Move:
                claim = ledger.claim(number, move)
                assert isinstance(claim, Claim) == (state in LEGAL_FROM[move])
                if isinstance(claim, Claim):
                    claim.lease.release()


@pytest.mark.slow
@pytest.mark.parametrize("keeps_edges", [True, False])
def test_a_redone_block_is_passed_on_and_gets_nothing_stale_back(own_runs, keeps_edges):
    config = own_runs.config(**MOSAIC)
    Job(config).run(EVERY)
    collect(mpimcom.Mosaic(config), EVERY, Team())
    for path in () if keeps_edges else mpimcom.Mosaic(config).paths.values():  # as the first release left them
        with fits.open(path, memmap=False, lazy_load_hdus=False) as hdus:
            for card in ("SHAREDOF", "OWNSUM", "OWNEDGE", "FILESIZE"):
                del hdus[0].header[card]
            fits.HDUList([hdu.copy() for hdu in hdus[:-1]]).writeto(path, overwrite=True, checksum=True)
    before = (mosaic := mpimcom.Mosaic(config)).read("SCI", mosaic.extent)
    assert not collect(mosaic, EVERY, Team()).shared
    for path in own_runs.exposure_files():
        fits.setval(path, "SKY_MEAN", value=fits.getval(path, "SKY_MEAN", "SCI") - 1000, extname="SCI")
    mpimcom.coadd_block(config, 0, overwrite=True)
    stitched = mpimcom.Mosaic(config).read("SCI", mosaic.extent)
    gain = (stitched - before) / 1000
    np.testing.assert_allclose(gain[:15, :15], 1, atol=1e-4)
    assert not gain[17:].any() and not gain[:, 17:].any()
    np.testing.assert_allclose(gain[5, 15] + gain[5, 16], 1 if keeps_edges else 2, atol=1e-4)
    assert collect(mpimcom.Mosaic(config), EVERY, Team()).shared == [0, 1, 2, 3]
    for number in EVERY:
        place = mosaic.frame(number) & mosaic.extent
        stored = mosaic.block(number).layer()[place.within(mosaic.frame(number))]
        np.testing.assert_allclose(stored, stitched[place.within(mosaic.extent)], rtol=1e-5)
    assert not collect(mpimcom.Mosaic(config), EVERY, Team()).shared
