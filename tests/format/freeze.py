"""Made tests/data/format-1, which must never be made again: it stands for the pools that users have.

Kept to show what the pool holds, and as the start of the next format's script.
Usage, as root: freeze.py DETFS NEW_DIRECTORY
"""

import os
import socket
import stat
import subprocess
import sys
import time
from pathlib import Path

detfs, top = Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve()
disks, mnt = [top / f"d{number}" for number in range(6)], top / "mnt"


def content(seed: int, length: int) -> bytes:
    return bytes((at * 31 + at // 251 + seed) % 256 for at in range(length))


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True, timeout=60)


def mount() -> subprocess.Popen[bytes]:
    daemon = subprocess.Popen([detfs, "mount", "--foreground", "--create", "-o", "noatime", *disks, mnt])
    while not mnt.is_mount():
        assert daemon.poll() is None
        time.sleep(0.05)
    return daemon


def fill_index() -> None:
    (mnt / "many").mkdir()
    for number in range(100):
        (mnt / "many" / str(number)).write_bytes(content(number, number))
    os.link(mnt / "many/99", mnt / "link")
    os.symlink("many/1", mnt / "symlink")
    os.mkfifo(mnt / "fifo")
    os.mknod(mnt / "device", stat.S_IFCHR | 0o600, os.makedev(1, 3))
    socket.socket(socket.AF_UNIX).bind(str(mnt / "socket"))
    with open(mnt / "sparse", "wb") as sparse, open(mnt / "paged", "rb") as paged:
        os.copy_file_range(paged.fileno(), sparse.fileno(), 5000, 100, 1 << 33)
    odd = os.fsencode(mnt) + b"/odd \xff\n"
    open(odd, "wb").close()
    os.setxattr(odd, "user.long", content(7, 5000))
    os.chown(odd, 12, 34)
    os.chmod(odd, 0o4750)
    os.utime(odd, ns=(1, -1_500_000_000))
    run("setfacl", "-d", "-m", "u:12:rx", mnt / "many")


mnt.mkdir(parents=True)
daemon = mount()
try:
    (mnt / "paged").write_bytes(content(1, 20 * 4096))
    run(detfs, "unmount", mnt)
    # A fault, to be counted against the disk.
    (disks[3] / "detfs.label.1").write_bytes(b"")
    daemon = mount()
    fill_index()
    run(detfs, "scrub", mnt)
    run(detfs, "unmount", mnt)

    # What follows is only in the journal.
    daemon = mount()
    nameless = open(mnt / "many/98", "rb")  # noqa: SIM115 (it must be open when the daemon is killed)
    os.unlink(mnt / "many/98")
    with open(mnt / "journalled", "wb", buffering=0) as file:
        file.write(content(2, 6000))
        os.fsync(file.fileno())
finally:
    daemon.kill()
    daemon.wait()
    run("umount", "--lazy", mnt)
mnt.rmdir()
for disk in disks:
    (disk / "detfs.ballast").unlink(missing_ok=True)
    # The room set aside for the open stripe is 6 MiB of zeros.
    for unused in (file for file in disk.glob("*/*/*") if not any(file.read_bytes())):
        unused.write_bytes(b"")
