"""Snapshots beside btrfs: what it costs to take one, and what many cost the live files."""

import os
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from statistics import median

import rig
from rig import MIB, Bench, Detfs, Filesystem

FILESYSTEMS: dict[str, Callable[[Bench], AbstractContextManager[Filesystem]]] = {"btrfs": rig.btrfs, "detfs": rig.detfs}
TAKEN = 20
PER_DIRECTORY = 1000


def take(filesystem: Filesystem, name: str) -> float:
    """Milliseconds until it is durable, with the start of the command."""
    start = time.monotonic()
    if isinstance(filesystem, Detfs):
        rig.run(filesystem.binary, "snapshot", "create", filesystem.mnt, name)
    else:
        rig.run("btrfs", "subvolume", "snapshot", "-r", filesystem.mnt, filesystem.mnt / f"snapshot-{name}")
    return (time.monotonic() - start) * 1000


def used_bytes(filesystem: Filesystem) -> int:
    """On all disks together, at rest."""
    if isinstance(filesystem, Detfs):
        filesystem.stop()
        used = sum(int(rig.run("du", "--summarize", "--block-size=1", disk).split()[0]) for disk in filesystem.disks)
        filesystem.mount()
        return used
    rig.run("btrfs", "filesystem", "sync", filesystem.mnt)
    lines = rig.run("btrfs", "filesystem", "usage", "--raw", filesystem.mnt).splitlines()
    return next(int(line.split()[1]) for line in lines if line.strip().startswith("Used:"))


def taking(bench: Bench, name: str) -> dict[str, float]:
    with FILESYSTEMS[name](bench) as filesystem:
        for number in range(bench.files):
            directory = filesystem.mnt / str(number // PER_DIRECTORY)
            if number % PER_DIRECTORY == 0:
                directory.mkdir()
            (directory / str(number)).write_bytes(os.urandom(1024))
        first = take(filesystem, "first")
        before = used_bytes(filesystem)
        times = [take(filesystem, str(number)) for number in range(TAKEN)]
        return {
            "the first, right after the writing, ms": first,
            f"median of {TAKEN} more, ms": median(times),
            "the slowest of those, ms": max(times),
            "space for each on all disks, KiB": (used_bytes(filesystem) - before) / TAKEN / 1024,
        }


def live_files(bench: Bench, name: str, count: int) -> dict[str, float]:
    """The file gets the same changes with and without snapshots, one before each."""
    with FILESYSTEMS[name](bench) as filesystem:
        old, size = filesystem.mnt / "old", bench.file_bytes
        rig.write_file(old, size)
        for number in range(bench.snapshots):
            with open(old, "r+b", buffering=0) as file:
                os.pwrite(file.fileno(), os.urandom(4096), number * 2654435761 % (size // 4096) * 4096)
                os.fsync(file.fileno())
            if number < count:
                take(filesystem, str(number))
        overwrite = ["--rw=randwrite", "--fsync=1", "--bs=4k", "--time_based", "--runtime=2"]
        steps: dict[str, Callable[[], float]] = {
            "sequential read, MiB/s": lambda: rig.read_file(old),
            "random 4 KiB reads a second": lambda: rig.read_at_random(old),
            "sequential write of a new file, MiB/s": lambda: rig.write_file(filesystem.mnt / "new", size),
            "random 4 KiB overwrite + fsync a second": lambda: rig.fio(old, "write", *overwrite)["iops"],
            "sequential overwrite, MiB/s": lambda: rig.write_file(old, size),
        }
        figures = {}
        for kind, step in steps.items():
            make_cold(filesystem)
            figures[kind] = step()
        if isinstance(filesystem, Detfs):
            filesystem.stop()
            figures["peak memory, MiB"] = filesystem.peak_memory / MIB
        return figures


def make_cold(filesystem: Filesystem) -> None:
    """Mounts anew, with nothing of its disks in the page cache."""
    if isinstance(filesystem, rig.Btrfs):
        rig.run("umount", filesystem.mnt)
        filesystem.mount("defaults")
    elif isinstance(filesystem, Detfs):
        filesystem.stop()
        for file in (file for disk in filesystem.disks for file in disk.rglob("*") if file.is_file()):
            with open(file, "rb") as opened:
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        filesystem.mount()


def report(bench: Bench) -> None:
    rig.figures_table(f"taking one with {bench.files:,} files", {name: taking(bench, name) for name in FILESYSTEMS})
    print()
    columns: dict[str, dict[str, float]] = {}
    for name in FILESYSTEMS:
        none, many = (rig.medians(bench, partial(live_files, bench, name, count)) for count in [0, bench.snapshots])
        columns |= {f"{name}, none": none, f"{name}, {bench.snapshots:,}": many, f"{name}'s ratio": {kind: many[kind] / none[kind] for kind in none}}
    rig.figures_table("live files, by the number of snapshots", columns)
