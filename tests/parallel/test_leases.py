import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

from mpimcom.parallel.lease import Lease, live_holder


def age(folder):
    for path in folder.rglob("lease.*"):
        os.utime(path, (time.time() - 100,) * 2)


def test_one_rival_takes_a_stale_lease_and_none_a_live_one(tmp_path):
    folder, holders = tmp_path / "block", []
    with ThreadPoolExecutor(8) as pool:
        for _ in range(20):
            (winner,) = filter(None, pool.map(Lease.claim, [folder] * 8))
            assert Lease.claim(folder) is None and live_holder(folder).pid == os.getpid()
            assert not any(old.fence.folder.exists() for old in holders)
            holders.append(winner)
            age(folder)
    for holder in holders:
        holder.release()
    assert not folder.exists()


def test_the_lease_of_a_dead_process_on_this_host_lapses_at_once(tmp_path):
    code = f"import pathlib, mpimcom.parallel.lease as lease; assert lease.Lease.claim(pathlib.Path({str(tmp_path)!r}))"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)
    assert list(tmp_path.rglob("lease.json")) and live_holder(tmp_path) is None
