"""Made the pools in tests/data/format-*, which must never be made again: they stand for those that users have.

Kept to show what each holds, and as the start of the next format's. The first release made those of format 1.
Usage, as root: freeze.py DETFS /tmp/NAME, where NAME is in RECIPES. Then move that folder, whose path is in the labels.
"""

import os
import random
import shutil
import socket
import stat
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from xml.etree import ElementTree

detfs, top, tests = Path(sys.argv[1]).resolve(), Path(sys.argv[2]).resolve(), Path(__file__).resolve().parents[1]
disks, mnt, key = [top / f"d{number}" for number in range(6)], top / "mnt", top / "key"
daemons: list[subprocess.Popen[bytes]] = []
Disks = Sequence[str | Path]


def content(seed: int, length: int) -> bytes:
    return bytes((at * 31 + at // 251 + seed) % 256 for at in range(length))


def run(*command: str | Path) -> None:
    subprocess.run(command, check=True, timeout=60)


def wait_until(condition: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 60
    while not condition():
        assert daemons[-1].poll() is None and time.monotonic() < deadline
        time.sleep(0.05)


def mount(members: Disks, *flags: str | Path) -> None:
    daemons.append(subprocess.Popen([detfs, "mount", "--foreground", "-o", "noatime", *flags, *members, mnt]))
    wait_until(mnt.is_mount)


def unmount() -> None:
    wait_until(lambda: subprocess.run([detfs, "unmount", mnt], check=False, timeout=60).returncode == 0)
    assert daemons.pop().wait() == 0


def kill() -> None:
    daemon = daemons.pop()
    daemon.kill()
    daemon.wait()
    run("umount", "--lazy", mnt)


def write_durably(name: str, data: bytes) -> None:
    with open(mnt / name, "wb", buffering=0) as file:
        file.write(data)
        os.fsync(file.fileno())


def write_manifest() -> None:
    (top / "manifest").write_bytes(subprocess.check_output([tests / "format/describe"], cwd=mnt, timeout=60))


def close() -> None:
    write_manifest()
    unmount()


def crash() -> None:
    """Leaves a file and a deletion that are only in the journal."""
    os.unlink(mnt / "folder/empty")
    write_durably("journalled", content(2, 6000))
    write_manifest()
    kill()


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


def fill(length: int = 9000) -> None:
    (mnt / "folder").mkdir(mode=0o750)
    (mnt / "folder/empty").touch()
    (mnt / "pattern").write_bytes(content(1, length))
    (mnt / "noise").write_bytes(random.Random(1).randbytes(3000))
    os.link(mnt / "noise", mnt / "folder/link")
    os.symlink("../pattern", mnt / "folder/symlink")
    os.setxattr(mnt / "noise", "user.note", b"first")
    os.chown(mnt / "noise", 12, 34)


def change_between_snapshots() -> None:
    run(detfs, "snapshot", "create", mnt, "first")
    with open(mnt / "pattern", "r+b") as file:
        file.seek(5000)
        file.write(content(3, 1000))
    os.setxattr(mnt / "noise", "user.note", b"second")
    os.unlink(mnt / "folder/symlink")
    run(detfs, "snapshot", "create", mnt, "second")
    os.rename(mnt / "folder/link", mnt / "renamed")
    os.truncate(mnt / "noise", 2000)


def format_1() -> None:
    mount(disks, "--create")
    (mnt / "paged").write_bytes(content(1, 20 * 4096))
    unmount()
    # A fault, to be counted against the disk.
    (disks[3] / "detfs.label.1").write_bytes(b"")
    mount(disks)
    fill_index()
    run(detfs, "scrub", mnt)
    unmount()

    # What follows is only in the journal.
    mount(disks)
    with open(mnt / "many/98", "rb"):
        os.unlink(mnt / "many/98")
        write_durably("journalled", content(2, 6000))
        kill()


def clean() -> None:
    mount(disks[:3], "--create")
    fill()
    close()


def crashed() -> None:
    mount(disks[:3], "--create")
    fill()
    unmount()
    mount(disks[:3])
    crash()


def degraded() -> None:
    """d0 misses the last mount, and its shard of a stripe."""
    mount(disks[:5], "--create")
    fill()
    unmount()
    mount(disks[1:5])
    write_durably("later", content(4, 5000))
    close()


def converting() -> None:
    """Some stripes have width 3, and some 4."""
    run(detfs, "init", "--width", "3", "--parity", "1", *disks[:4])
    for number in range(3):
        mount(disks[:4])
        write_durably(f"stripe {number}", content(number, 12_000))
        unmount()
    mount(disks[:4], "-o", "rate_limit=1K")
    run(detfs, "convert", "--no-wait", "--width", "4", "--parity", "1", mnt)
    wait_until(lambda: any(any(shard.read_bytes()[:64]) for shard in top.glob("d?/*/*/*.3")))
    close()


def core() -> None:
    """With lz4, in more than one frame, and snapshots."""
    mount(disks[:5], "--create", "--layout", "core", "-o", "compression=lz4")
    fill(70_000)
    change_between_snapshots()
    run(detfs, "scrub", mnt)
    close()


def ring() -> None:
    """With zstd and snapshots, encrypted, and crashed."""
    key.touch(mode=0o600)
    key.write_text("the key of a frozen pool\n")
    run(detfs, "init", "--layout", "ring", "--encrypt", "--key-file", key, *disks[:5])
    mount(disks[:5], "--key-file", key, "-o", "compression=zstd")
    fill(70_000)
    change_between_snapshots()
    unmount()
    mount(disks[:5], "--key-file", key)
    crash()


def metadata_only() -> None:
    """Crashed, with the last commit on d3 and d4 alone."""
    mount(disks[:3], "--create")
    for disk in disks[3:5]:
        run(detfs, "add", "--metadata-only", mnt, disk)
    fill()
    unmount()
    mount(disks[:5])
    run(detfs, "repair", mnt)
    crash()


def buckets() -> None:
    """With snapshots, and a scrub that only listed. Each object becomes a file, named by its key."""
    key_id, secret = "detfs-test-id", "detfs-test-secret"
    os.environ["AWS_SHARED_CREDENTIALS_FILE"] = str(tests / "data/s3-credentials")
    variables = os.environ | {"KEY_ID": key_id, "KEY_SECRET": secret}
    pipe = subprocess.PIPE
    with subprocess.Popen([tests / "servers/seaweedfs"], env=variables, stdin=pipe, stdout=pipe) as server:
        assert server.stdout
        endpoint = f"http://127.0.0.1:{int(server.stdout.readline())}"

        def request(path: str, *flags: str) -> bytes:
            curl = ["curl", "-fsS", "--noproxy", "*", "--retry", "25", "--retry-delay", "1", "--retry-all-errors"]
            signed = ["--aws-sigv4", "aws:amz:us-east-1:s3", "--user", f"{key_id}:{secret}"]
            signed += ["--header", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]
            return subprocess.check_output([*curl, *signed, *flags, f"{endpoint}/frozen{path}"], timeout=90)

        request("", "-X", "PUT")
        request("/ready", "-X", "PUT", "--data-binary", "x" * 4096)
        urls = [f"s3://frozen/{disk.name}?endpoint={endpoint}&profile=test" for disk in disks[:4]]
        mount(urls, "--create", "--parity", "1")
        fill()
        unmount()
        mount(urls)
        change_between_snapshots()
        run(detfs, "scrub", mnt)
        close()
        for element in ElementTree.fromstring(request("?list-type=2&prefix=d")).iterfind(".//{*}Key"):
            if element.text and not element.text.endswith("/"):
                (top / element.text).parent.mkdir(parents=True, exist_ok=True)
                (top / element.text).write_bytes(request(f"/{element.text}"))


RECIPES = {
    "format-1": format_1,
    "format-1-clean": clean,
    "format-1-crashed": crashed,
    "format-1-degraded": degraded,
    "format-1-converting": converting,
    "format-2-core": core,
    "format-2-ring": ring,
    "format-2-metadata-only": metadata_only,
    "format-2-buckets": buckets,
}

recipe = RECIPES[top.name]
top.mkdir()
mnt.mkdir()
state = os.environ["DETFS_STATE_DIR"] = tempfile.mkdtemp()
try:
    recipe()
finally:
    if daemons:
        kill()
    shutil.rmtree(state)
mnt.rmdir()
for disk in disks:
    (disk / "detfs.ballast").unlink(missing_ok=True)
    # The room set aside for the open stripe is 6 MiB of zeros.
    for unused in (file for file in disk.glob("*/*/*") if not any(file.read_bytes())):
        unused.write_bytes(b"")
# Git keeps no empty folder.
if empty := sorted(path for path in top.rglob("*") if path.is_dir() and not any(path.iterdir())):
    (top / "empty-folders").write_text("".join(f"{path.relative_to(top)}\n" for path in empty))
