"""Everyday work on ext4, mergerfs, btrfs RAID6 and detfs, taking turns in each round."""

import os
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from statistics import median

import rig
from rig import GIB, Bench, Filesystem

FILESYSTEMS: dict[str, Callable[[Bench], AbstractContextManager[Filesystem]]] = {
    "ext4": rig.ext4,
    "mergerfs": rig.mergerfs,
    "btrfs": rig.btrfs,
    "btrfs, buffered": partial(rig.btrfs, direct=False),
    "detfs": rig.detfs,
}
WRITE = "sequential write, MiB/s"
READ = "sequential read, MiB/s"
DEGRADED = "the same with one disk gone, MiB/s"
RANDOM_READ = "random 4 KiB reads a second"
HOLE_READ = "the same of a hole, which reads no disk"
RANDOM_WRITE = "random 4 KiB write + fsync a second"
CREATE = "files of 8 KiB created a second"

Figures = dict[tuple[str, str], float]


def peer(kind: str, name: str) -> tuple[str, Callable[[Figures], float]]:
    return name, lambda figures: figures[kind, name]


# What each of detfs's figures is held against.
YARDSTICKS: dict[str, list[tuple[str, Callable[[Figures], float]]]] = {
    WRITE: [("(ext4 ÷ 1.8)", lambda figures: figures[WRITE, "ext4"] / 1.8)],
    READ: [peer(READ, name) for name in ["mergerfs", "ext4"]],
    DEGRADED: [("healthy", lambda figures: figures[READ, "detfs"])],
    RANDOM_READ: [peer(RANDOM_READ, name) for name in ["btrfs", "btrfs, buffered", "mergerfs"]],
    HOLE_READ: [],
    RANDOM_WRITE: [peer(RANDOM_WRITE, name) for name in ["btrfs", "btrfs, buffered"]],
    CREATE: [peer(CREATE, name) for name in ["mergerfs", "btrfs", "btrfs, buffered"]],
}


def create_files(directory: Path, count: int, size: int) -> float:
    """Files a second, until all are durable."""
    content = memoryview(os.urandom(count * size))
    start = time.monotonic()
    directory.mkdir()
    for number in range(count):
        descriptor = os.open(f"{directory}/file{number}", os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        os.write(descriptor, content[number * size : (number + 1) * size])
        os.close(descriptor)
    # The first is what makes detfs durable, and the second the others.
    rig.sync_directory(directory)
    os.sync()
    return count / (time.monotonic() - start)


def read_hole(file: Path) -> float:
    with open(file, "wb") as hole:
        hole.truncate(16 * GIB)
    return rig.read_at_random(file)


def work(filesystem: Filesystem) -> dict[str, float]:
    big, other = filesystem.mnt / "big", filesystem.mnt / "other"
    random = ["--bs=4k", "--time_based", "--runtime=2"]
    steps: dict[str, Callable[[], float]] = {
        WRITE: lambda: rig.write_file(big, GIB),
        READ: lambda: rig.read_file(big),
        RANDOM_READ: lambda: rig.read_at_random(big),
        HOLE_READ: lambda: read_hole(filesystem.mnt / "hole"),
        CREATE: lambda: create_files(filesystem.mnt / "small", 10_000, 8192),
        RANDOM_WRITE: lambda: rig.fio(other, "write", "--rw=randwrite", "--fsync=1", *random)["iops"],
    }
    figures = {}
    for name, step in steps.items():
        if name == RANDOM_WRITE:
            rig.write_file(other, GIB // 4)
        filesystem.make_cold()
        figures[name] = step()
    if filesystem.lose_disk():
        filesystem.make_cold()
        figures[DEGRADED] = rig.read_file(big)
    return figures


def report(bench: Bench) -> None:
    samples = defaultdict(list)
    for _ in range(bench.rounds):
        for name, mounted in FILESYSTEMS.items():
            with mounted(bench) as filesystem:
                for kind, figure in work(filesystem).items():
                    samples[kind, name].append(figure)
    figures = {key: median(values) for key, values in samples.items()}
    rows = []
    for kind, yardsticks in YARDSTICKS.items():
        cells = [f"{figures[kind, name]:,.0f}" if (kind, name) in figures else "" for name in FILESYSTEMS]
        ratios = [f"{figures[kind, 'detfs'] / yardstick(figures):.2f} × {name}" for name, yardstick in yardsticks]
        spread = f"{min(samples[kind, 'detfs']):,.0f} to {max(samples[kind, 'detfs']):,.0f}"
        rows.append([kind, *cells, spread, "; ".join(ratios)])
    rig.table(["work", *FILESYSTEMS, "detfs's range", "ratio"], rows)
