"""Sets up each filesystem in a scratch directory, and takes it down even on failure."""

import json
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

MIB = 1 << 20
GIB = 1 << 30
TIMEOUT_SECONDS = 1800


@dataclass
class Bench:
    detfs: Path
    scratch: Path
    rounds: int
    # How many of each the part on snapshots makes.
    files: int
    snapshots: int
    # How long the soak lasts.
    minutes: int
    file_bytes: int
    # The rest is for the modelled hard drives.
    model: Path
    slowdown: int
    log_lines: int

    @contextmanager
    def folder(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.scratch) as folder:
            (Path(folder) / "mnt").mkdir()
            yield Path(folder)


def run(*command: object, success: Sequence[int] = (0,)) -> str:
    done = subprocess.run([str(word) for word in command], check=False, capture_output=True, text=True, timeout=TIMEOUT_SECONDS)
    if done.returncode not in success:
        raise RuntimeError(f"{command} failed with {done.returncode}: {done.stderr}{done.stdout}")
    return done.stdout


def wait_for(what: str, condition: Callable[[], object], pause: float = 0.02) -> None:
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(pause)


def drop_caches() -> None:
    os.sync()
    Path("/proc/sys/vm/drop_caches").write_text("3")


def is_mounted(point: Path) -> bool:
    return f" {point} " in Path("/proc/self/mounts").read_text()


def detach(point: Path) -> None:
    if is_mounted(point):
        run("umount", "--lazy", "--no-canonicalize", point)


def fio(file: Path, direction: str, *options: str) -> dict[str, Any]:
    """Runs one job on fio's incompressible buffers. Adds `seconds`, which includes a last fsync."""
    fixed = ["--name=job", f"--filename={file}", "--ioengine=psync", "--fallocate=none", "--output-format=json"]
    job: dict[str, Any] = json.loads(run("fio", *fixed, *options))["jobs"][0][direction]
    return job | {"seconds": job["runtime"] / 1000}


def write_file(file: Path, size: int) -> float:
    """MiB a second."""
    job = fio(file, "write", "--rw=write", "--bs=1M", f"--size={size}", "--end_fsync=1")
    return float(size / MIB / job["seconds"])


def read_file(file: Path) -> float:
    """MiB a second."""
    job = fio(file, "read", "--rw=read", "--bs=1M", "--readonly")
    return float(job["io_bytes"] / MIB / job["seconds"])


def read_at_random(file: Path, seed: int = 1) -> float:
    """Reads of 4 KiB a second, one at a time."""
    options = ["--rw=randread", "--readonly", "--bs=4k", "--time_based", "--runtime=2", f"--randseed={seed}"]
    return float(fio(file, "read", *options)["iops"])


def sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(row) + " |")


def medians(bench: Bench, measure: Callable[[], dict[str, float]]) -> dict[str, float]:
    samples = [measure() for _ in range(bench.rounds)]
    return {name: median(sample[name] for sample in samples) for name in samples[0]}


def figures_table(title: str, columns: dict[str, dict[str, float]]) -> None:
    """Prints a row for each figure that any column has."""

    def cell(figure: float) -> str:
        return f"{figure:,.0f}" if figure >= 100 or figure == int(figure) else f"{figure:.{1 if figure >= 10 else 2}f}"

    names = dict.fromkeys(name for figures in columns.values() for name in figures)
    rows = [[name, *(cell(figures[name]) if name in figures else "" for figures in columns.values())] for name in names]
    table([title, *columns], rows)


@contextmanager
def loop_devices(folder: Path, count: int, size: int, direct: bool = True) -> Iterator[list[str]]:
    """With `direct` they pass by the page cache, so that nothing is cached twice."""
    with ExitStack() as stack:
        devices = []
        for number in range(count):
            image = folder / f"image{number}"
            run("truncate", "-s", size, image)
            devices.append(run("losetup", "--find", "--show", f"--direct-io={'on' if direct else 'off'}", image).strip())
            stack.callback(run, "losetup", "--detach", devices[-1])
        yield devices


class Filesystem:
    """A plain directory, and the base of the others."""

    def __init__(self, folder: Path) -> None:
        self.mnt = folder / "mnt"

    def make_cold(self) -> None:
        drop_caches()

    def lose_disk(self) -> bool:
        """False if it cannot bear that."""
        return False


@contextmanager
def ext4(bench: Bench) -> Iterator[Filesystem]:
    with bench.folder() as folder:
        yield Filesystem(folder)


@contextmanager
def mergerfs(bench: Bench) -> Iterator[Filesystem]:
    with bench.folder() as folder:
        branches = [folder / f"d{number}" for number in range(6)]
        for branch in branches:
            branch.mkdir()
        run("mergerfs", "-o", "cache.files=auto-full,cache.writeback=true", ":".join(map(str, branches)), folder / "mnt")
        try:
            yield Filesystem(folder)
        finally:
            detach(folder / "mnt")


class Btrfs(Filesystem):
    def __init__(self, folder: Path, devices: list[str]) -> None:
        super().__init__(folder)
        *self.devices, self.spare = devices
        run("mkfs.btrfs", "--quiet", "--force", "--data", "raid6", "--metadata", "raid6", *self.devices)
        self.mount("defaults")

    def mount(self, options: str) -> None:
        run("mount", "-t", "btrfs", "-o", ",".join([options, *(f"device={device}" for device in self.devices)]), self.devices[0], self.mnt)

    def lose_disk(self) -> bool:
        """Loses device number 6."""
        run("umount", self.mnt)
        lost = self.devices.pop()
        run("wipefs", "--all", lost)
        run("btrfs", "device", "scan", "--forget", lost)
        self.mount("degraded")
        return True


@contextmanager
def btrfs(bench: Bench, direct: bool = True) -> Iterator[Btrfs]:
    with bench.folder() as folder, loop_devices(folder, 7, 4 * GIB, direct) as devices:
        try:
            yield Btrfs(folder, devices)
        finally:
            detach(folder / "mnt")


class Detfs(Filesystem):
    def __init__(self, binary: Path, folder: Path, disks: list[Path]) -> None:
        super().__init__(folder)
        self.binary, self.disks = binary, disks
        # Its other disks, which are buckets.
        self.urls: Sequence[str] = []
        self.daemon: subprocess.Popen[bytes] | None = None
        # A command to start the daemon through.
        self.wrapper: list[str] = []
        # Options of every mount.
        self.options = "defaults"
        self.peak_memory = 0
        self.seconds_after_kill = 0.0

    def mount(self, options: str = "defaults") -> float:
        """Returns the seconds until the mount answers."""
        start = time.monotonic()
        command: list[str | Path] = [*self.wrapper, self.binary, "mount", "--foreground", "-o", f"{self.options},{options}", *self.disks, *self.urls, self.mnt]
        self.daemon = subprocess.Popen(command, env=os.environ | {"DETFS_LOG": "error"})
        while not self.answers():
            if self.daemon.poll() is not None or time.monotonic() > start + TIMEOUT_SECONDS:
                raise RuntimeError("detfs did not mount")
            time.sleep(0.005)
        return time.monotonic() - start

    def answers(self) -> bool:
        try:
            return is_mounted(self.mnt) and os.statvfs(self.mnt).f_blocks > 0
        except OSError:
            return False

    def status(self) -> dict[str, Any]:
        # The exit code is 3 while the pool is degraded or repairing.
        status: dict[str, Any] = json.loads(run(self.binary, "status", "--json", self.mnt, success=(0, 3)))
        return status

    def counter(self, file: str, key: str) -> int:
        """A figure of the daemon's from /proc."""
        assert self.daemon
        lines = Path(f"/proc/{self.daemon.pid}/{file}").read_text().splitlines()
        return next(int(line.split()[1]) for line in lines if line.startswith(key + ":"))

    def processor_seconds(self) -> float:
        assert self.daemon
        user, system = Path(f"/proc/{self.daemon.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def stop(self, kill: bool = False) -> None:
        if self.daemon and self.daemon.poll() is None:
            self.peak_memory = max(self.peak_memory, self.counter("status", "VmHWM") * 1024)
            if kill:
                self.daemon.kill()
            else:
                run(self.binary, "unmount", self.mnt)
            self.daemon.wait(TIMEOUT_SECONDS)

    def make_cold(self) -> None:
        """The daemon's own caches go too."""
        self.stop()
        drop_caches()
        self.mount()

    def lose_disk(self) -> bool:
        """With no path to rebuild it at, it stays lost."""
        self.stop()
        shutil.rmtree(self.disks.pop())
        self.mount()
        return True


@contextmanager
def detfs(
    bench: Bench,
    count: int = 6,
    mode: int | None = None,
    disks: list[Path] | None = None,
    options: str = "defaults",
    key: Path | None = None,
    layout: str | None = None,
    urls: Sequence[str] = (),
) -> Iterator[Detfs]:
    with bench.folder() as folder:
        pool = Detfs(bench.detfs, folder, disks or [folder / f"d{number}" for number in range(count)])
        pool.options = f"{options},key_file={key}" if key else options
        pool.urls = urls
        geometry = [*(["--mode", mode] if mode else []), *(["--layout", layout] if layout else [])]
        run(bench.detfs, "init", *geometry, *(["--encrypt", "--key-file", key] if key else []), *pool.disks, *urls)
        try:
            pool.mount()
            yield pool
        finally:
            pool.stop(kill=True)
            detach(pool.mnt)
