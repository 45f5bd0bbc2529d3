"""A pool of six S3 stores behind slow links, beside `rclone mount` on one."""

import json
import os
import shutil
import subprocess
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from unittest.mock import patch

import links
import rig
from links import HOST, Link
from rig import MIB, Bench, Detfs

SERVER = Path(__file__).resolve().parent.parent / "tests" / "servers" / "seaweedfs"
KEY_ID, KEY_SECRET, BUCKET = "bench", "only-for-this-server", "bench"
WIDTH = 6
# Bytes sent for each byte written at (6,4,2).
EXPANSION = 1.8
LINK_MIB = links.BYTES_A_SECOND / MIB


def rclone(port: int, *arguments: object) -> list[str]:
    """The command, cut off from this machine's variables and config files."""
    settings = {"provider": "SeaweedFS", "endpoint": f"http://{HOST}:{port}", "access-key-id": KEY_ID, "secret-access-key": KEY_SECRET}
    variables = [f"PATH={os.environ['PATH']}", "HOME=/nonexistent", "AWS_EC2_METADATA_DISABLED=true"]
    flags = ["--config=/dev/null", "--quiet", *(f"--s3-{name}={value}" for name, value in settings.items())]
    return ["env", "-i", *variables, "rclone", *flags, *map(str, arguments)]


@contextmanager
def server(bench: Bench) -> Iterator[int]:
    """Gives its port once it can store an object. It ends when its input is closed."""
    variables = os.environ | {"KEY_ID": KEY_ID, "KEY_SECRET": KEY_SECRET, "TMPDIR": str(bench.scratch)}
    with subprocess.Popen([SERVER], stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=variables, start_new_session=True) as script:
        assert script.stdout
        port = int(script.stdout.readline() or 0)

        def stores() -> bool:
            if not port or script.poll() is not None:
                raise RuntimeError("the S3 server did not start")
            command = rclone(port, "rcat", "--retries=1", "--low-level-retries=1", f":s3:{BUCKET}/ready")
            return subprocess.run(command, input=bytes(4096), capture_output=True, check=False).returncode == 0

        rig.wait_for("the S3 server", stores, pause=1)
        yield port


@contextmanager
def traffic(stores: list[Link]) -> Iterator[Counter[str]]:
    """Holds, once the block has ended, what passed the links meanwhile."""
    passed: Counter[str] = Counter()
    for store in stores:
        passed.subtract(store.counts)
    yield passed
    for store in stores:
        passed.update(store.counts)


def write(file: Path, content: bytes) -> float:
    """MiB a second, until it is synced and closed: rclone ends its upload only at the close."""
    start = time.monotonic()
    with open(file, "wb") as opened:
        opened.writelines(content[offset : offset + MIB] for offset in range(0, len(content), MIB))
        opened.flush()
        os.fsync(opened.fileno())
    return len(content) / MIB / (time.monotonic() - start)


def read(file: Path, content: bytes) -> float:
    """MiB a second."""
    start = time.monotonic()
    with open(file, "rb") as opened:
        for offset in range(0, len(content), MIB):
            if opened.read(MIB) != content[offset : offset + MIB]:
                raise RuntimeError(f"{file} has wrong bytes in the MiB at {offset}")
    return len(content) / MIB / (time.monotonic() - start)


def fsync_milliseconds(file: Path) -> float:
    def once() -> float:
        start = time.monotonic()
        opened.write(os.urandom(4096))
        os.fsync(opened.fileno())
        return (time.monotonic() - start) * 1000

    with open(file, "wb", buffering=0) as opened:
        return median(once() for _ in range(21))


@contextmanager
def rclone_mount(bench: Bench, store: Link) -> Iterator[Path]:
    with bench.folder() as folder:
        point = folder / "mnt"
        with subprocess.Popen(rclone(store.port, "mount", "--cache-dir", folder / "cache", f":s3:{BUCKET}/rclone", point)) as daemon:
            try:
                rig.wait_for("rclone to mount", lambda: rig.is_mounted(point) or daemon.poll() is not None)
                if not rig.is_mounted(point):
                    raise RuntimeError("rclone did not mount")
                yield point
            finally:
                daemon.kill()
                rig.detach(point)


def rate_rows(name: str, rate: float, allowed: float) -> dict[str, float]:
    return {f"{name}, MiB/s": rate, f"{name}, share of the links": rate / allowed}


def measure_rclone(bench: Bench, store: Link, content: bytes) -> dict[str, float]:
    with rclone_mount(bench, store) as point:
        figures = rate_rows("write", write(point / "big", content), LINK_MIB)
    with rclone_mount(bench, store) as point:
        return figures | rate_rows("read", read(point / "big", content), LINK_MIB)


@dataclass
class Stores:
    """Six prefixes of one server, each behind its own link."""

    server_port: int
    links: list[Link]
    prefix: str

    def urls(self) -> list[str]:
        return [f"s3://{BUCKET}/{self.prefix}/{number}?endpoint=http://{HOST}:{link.port}" for number, link in enumerate(self.links)]

    def empty(self, number: int) -> None:
        rig.run(*rclone(self.server_port, "delete", f":s3:{BUCKET}/{self.prefix}/{number}"))


def mount_as_new_machine(pool: Detfs, options: str = "defaults") -> float:
    """Seconds until the mount answers, with no cache of the index and no hints."""
    pool.stop()
    if os.path.exists(state := os.environ["DETFS_STATE_DIR"]):
        shutil.rmtree(state)
    return pool.mount(options)


def wait_until_healthy(pool: Detfs) -> None:
    rig.wait_for("a healthy pool", lambda: pool.status()["state"] == "healthy", pause=0.2)


def rebuild(pool: Detfs, stores: Stores, stored: int, name: str, plan_key: str) -> dict[str, dict[str, float]]:
    """A column for what passed the links while one store was rebuilt, and one for what `plan` foretold."""
    pool.stop()
    stores.empty(0)
    pool.mount("grace=1h")
    start = time.monotonic()
    with traffic(stores.links) as passed:
        rig.run(pool.binary, "repair", pool.mnt)
    seconds = time.monotonic() - start
    plan = json.loads(rig.run(pool.binary, "plan", "--json", "--disks", WIDTH, "--layout", pool.status()["layout"]))[plan_key]
    rows = [("MiB down", "down", "bytes_read", MIB), ("MiB up", "up", "bytes_written", MIB), ("GETs", "GET", "gets", 1), ("PUTs", "PUT", "puts", 1)]
    planned = {row: plan[key] * stored / plan["bytes_stored"] / unit for row, _, key, unit in rows}
    measured = {row: passed[counted] / unit for row, counted, _, unit in rows}
    shares = {f"{row}, % of plan": 100 * measured[row] / planned[row] for row in ["MiB down", "MiB up"]}
    return {name: measured | shares | {"seconds": seconds}, f"{name}, plan": planned}


def measure_rates(pool: Detfs, stores: Stores, content: bytes) -> dict[str, float]:
    big = pool.mnt / "big"
    figures = rate_rows("write", write(big, content), WIDTH * LINK_MIB / EXPANSION)
    seconds = mount_as_new_machine(pool)
    figures |= rate_rows("read", read(big, content), WIDTH * LINK_MIB)
    pool.stop()
    stores.links[0].unplug()
    mount_as_new_machine(pool, "ro")
    figures |= rate_rows("read with one store gone", read(big, content), (WIDTH - 1) * LINK_MIB)
    pool.stop()
    stores.links[0].plug()
    return figures | {"mount with no cache, s": seconds}


def measure_quiet(pool: Detfs, stores: Stores) -> dict[str, float]:
    latency = fsync_milliseconds(pool.mnt / "small")
    pool.stop()
    pool.mount()
    wait_until_healthy(pool)
    # The mount's own work must be over.
    time.sleep(10)
    with traffic(stores.links) as passed:
        time.sleep(60)
    requests = passed.total() - passed["up"] - passed["down"]
    pool.stop()
    return {"write of 4 KiB + fsync, ms": latency, "requests in an idle minute": requests, "peak memory, MiB": pool.peak_memory / MIB}


def report(bench: Bench) -> None:
    print(links.check() + "\n")
    content = b"".join(os.urandom(MIB) for _ in range(bench.file_bytes // MIB))
    variables = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "DETFS_CACHE_DIR"))}
    variables |= {"AWS_ACCESS_KEY_ID": KEY_ID, "AWS_SECRET_ACCESS_KEY": KEY_SECRET}
    with patch.dict(os.environ, variables, clear=True), server(bench) as port, links.links(WIDTH, port) as six:
        stores = Stores(port, six, "default")
        with rig.detfs(bench, count=0, urls=stores.urls()) as pool:
            ours = measure_rates(pool, stores, content)
            rebuilds = rebuild(pool, stores, len(content), "(6,4,2)", "rebuild")
            ours |= measure_quiet(pool, stores)
        stores = Stores(port, six, "reed-solomon")
        with rig.detfs(bench, count=0, mode=4, urls=stores.urls()) as pool:
            write(pool.mnt / "big", content)
            rebuilds |= rebuild(pool, stores, len(content), "Reed-Solomon", "rebuild_reed_solomon")
        theirs = measure_rclone(bench, six[0], content[: len(content) // 4])
    rig.figures_table(f"a file of {len(content) // MIB} MiB", {"detfs, six stores": ours, "rclone, one store": theirs})
    print()
    rig.figures_table("rebuilding one store", rebuilds)
