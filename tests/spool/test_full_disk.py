"""A spool on a full disk drains and takes records again, wherever in its work the disk filled up.

Each test runs this file as a program, which mounts small file systems in a namespace of its own, or sets
itself a limit on file size.
"""

import itertools
import resource
import subprocess
import sys
from contextlib import closing, suppress
from pathlib import Path
from sqlite3 import OperationalError

import pytest

from bridge.avro.catalog import Record
from bridge.spool.file import SpoolFile

UNSHARE = ["unshare", "--user", "--map-root-user", "--mount"]
# The size of a record, the topics that take turns, and the disks' sizes in MB.
TRAFFIC = {
    "small": (300, 8, (24,)),
    "medium": (30_000, 2, range(12, 19)),
    "huge": (9_000_000, 1, (24, 32, 40)),
}


@pytest.mark.slow
@pytest.mark.parametrize("filler", ["the spool", "another program"])
@pytest.mark.parametrize("traffic", TRAFFIC)
def test_spool_drains_and_takes_records_again(tmp_path, traffic, filler):
    trial = ["mount", "-t", "tmpfs", "tmpfs", tmp_path]
    if subprocess.run([*UNSHARE, *trial], capture_output=True).returncode:
        pytest.skip("this machine allows no mount namespace")  # as in many containers, so CI may skip too
    ran = subprocess.run(
        [*UNSHARE, sys.executable, __file__, tmp_path, traffic, filler], capture_output=True, text=True
    )
    assert ran.returncode == 0, ran.stdout + ran.stderr


def test_spool_at_a_limit_on_file_size_drains_and_takes_records_again(tmp_path):
    ran = subprocess.run([sys.executable, __file__, tmp_path], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr


def fill_and_drain(disk, size, topics, megabytes, filler):
    with closing(SpoolFile(disk)) as spool:
        stored = {str(n): [] for n in range(topics)}
        with suppress(OSError, OperationalError):
            for number in itertools.count():
                if filler == "another program" and number * size * topics > megabytes * 300_000:
                    (disk / "other").write_bytes(bytes(megabytes * 2**20))
                batch = {topic: [Record(topic, b"key", bytes(size), number)] for topic in stored}
                spool.append(batch)
                for topic in stored:
                    stored[topic].append(number)
        for topic, numbers in stored.items():
            drained = []
            while (chunk := spool.read(topic, 8_000_000)).records:
                spool.remove(topic, chunk.last_row)
                drained += [record.timestamp for record in chunk.records]
            assert drained == numbers != []
        (disk / "other").unlink(missing_ok=True)
        spool.append(batch)


def under_a_limit(home):
    resource.setrlimit(resource.RLIMIT_FSIZE, (16_000_000, 16_000_000))
    fill_and_drain(Path(home), 30_000, 2, 16, "the spool")


def on_small_disks(home, traffic, filler):
    size, topics, disks = TRAFFIC[traffic]
    for megabytes in disks:
        print(f"on {megabytes} MB")
        subprocess.run(["mount", "-t", "tmpfs", "-o", f"size={megabytes}m", "tmpfs", home], check=True)
        fill_and_drain(Path(home), size, topics, megabytes, filler)
        subprocess.run(["umount", home], check=True)


if __name__ == "__main__":
    (under_a_limit if len(sys.argv) == 2 else on_small_disks)(*sys.argv[1:])
