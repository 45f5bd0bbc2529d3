"""Writing and reading files on modelled hard drives."""

import mmap
import os
import random
import time
from contextlib import ExitStack

import drives
import rig
from drives import NOISE, Detfs, OnDrives, Raid
from rig import MIB, Bench

WRITE = "sequential write"
READ = "sequential read, in 128 KiB calls"
DEGRADED = "the same, one drive gone"
IN_TURN = "read one of 8 files that were written in turn, 64 KiB at a time"
ALONE = "read a file of that size that was written alone"
DOWNLOAD = "read a download that came as 16 KiB blocks of 24 random 1 MiB pieces at once, after a rest"
IN_ORDER = "read a file of that size that was written in order"

# How long a pool may take to begin its background work, and how long a pause within that work may be.
REST_SECONDS = 15
PAUSE_SECONDS = 1.5


def stream(bench: Bench, filesystem: OnDrives) -> dict[str, float]:
    with filesystem.drives.timed() as span:
        filesystem.write("film", bench.file_bytes)
    figures = {WRITE: bench.file_bytes / MIB / span.seconds, READ: filesystem.read_cold("film")}
    if isinstance(filesystem, Raid):
        filesystem.lose_drive()
        figures[DEGRADED] = filesystem.read("film")[0]
    return figures


def streams(bench: Bench) -> None:
    columns = drives.compare(bench, stream)
    rig.figures_table(f"a file of {bench.file_bytes // MIB} MiB, MiB/s", columns)
    ours, theirs = columns["detfs"], columns["btrfs"]
    print(f"\ndetfs writes at {ours[WRITE] / theirs[WRITE]:.2f} × btrfs and reads at {ours[READ] / theirs[READ]:.2f} × btrfs.")
    print(f"With one drive gone it reads at {ours[DEGRADED] / ours[READ]:.2f} × healthy.")


def written_in_turn(bench: Bench, filesystem: OnDrives) -> dict[str, float]:
    size, block = bench.file_bytes // 4, NOISE[: 64 << 10]
    filesystem.write("alone", size)
    alone = filesystem.read_cold("alone")
    with ExitStack() as stack:
        files = [stack.enter_context(open(filesystem.mnt / f"recording{number}", "wb", buffering=0)) for number in range(8)]
        for _ in range(size // len(block)):
            for file in files:
                file.write(block)
        for file in files:
            os.fsync(file.fileno())
    return {IN_TURN: filesystem.read_cold("recording3"), ALONE: alone}


def download(descriptor: int, size: int) -> None:
    chance, block = random.Random(1), NOISE[: 16 << 10]
    waiting = [list(reversed(range(start, start + MIB, len(block)))) for start in range(0, size, MIB)]
    chance.shuffle(waiting)
    os.ftruncate(descriptor, size)
    # Each piece is a list of the offsets still to come. The first 24 are arriving.
    while waiting:
        piece = chance.randrange(min(24, len(waiting)))
        os.pwrite(descriptor, block, waiting[piece].pop())
        if not waiting[piece]:
            del waiting[piece]
    os.fsync(descriptor)


def rest(pool: rig.Detfs) -> None:
    """Waits until background work has begun and ended, or for `REST_SECONDS` if none begins."""
    start = time.monotonic()
    seen: list[float] = []

    def rested() -> bool:
        working, seconds = pool.status()["progress"], time.monotonic() - start
        if working:
            seen.append(seconds)
        return not working and seconds > (seen[-1] + PAUSE_SECONDS if seen else REST_SECONDS)

    rig.wait_for("background work to end", rested, 0.1)
    print(f"After the download, status showed {f'background work from {seen[0]:.1f} s on' if seen else 'no background work'}.\n")


def downloaded(bench: Bench, filesystem: OnDrives) -> dict[str, float]:
    size = max(bench.file_bytes // 2 // MIB, 1) * MIB
    filesystem.write("in order", size)
    in_order = filesystem.read_cold("in order")
    with open(filesystem.mnt / "download", "wb", buffering=0) as file:
        download(file.fileno(), size)
    # The others do nothing with a rest.
    if isinstance(filesystem, Detfs):
        rest(filesystem.pool)
    return {DOWNLOAD: filesystem.read_cold("download"), IN_ORDER: in_order}


def scattered(bench: Bench) -> None:
    recordings, downloads = drives.compare(bench, written_in_turn), drives.compare(bench, downloaded)
    columns = {name: recordings[name] | downloads[name] for name in recordings}
    rig.figures_table(f"files of {bench.file_bytes // 4 // MIB} MiB and a download of twice that, MiB/s", columns)
    ours, one_drive = columns["detfs"], columns["one ext4 drive"]
    print(f"\ndetfs reads one of the 8 at {ours[IN_TURN] / one_drive[IN_TURN]:.2f} × one drive, {ours[IN_TURN] / ours[ALONE]:.2f} × a file written alone.")
    print(f"It reads the download at {ours[DOWNLOAD] / ours[IN_ORDER]:.2f} × a file written in order.")


def touch(_: Bench, filesystem: OnDrives) -> dict[str, float]:
    size, figures = 64 * MIB, {}
    filesystem.write("mapped", size)
    for place, start in {"start": 0, "middle": size // 2}.items():
        filesystem.make_cold()
        with open(filesystem.mnt / "mapped", "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as mapping:
            filesystem.drives.wait_until_quiet(0.2)
            with filesystem.drives.timed() as span:
                if mapping[start : start + (32 << 10)] != NOISE[: 32 << 10]:
                    raise RuntimeError("the mapping holds the wrong bytes")
                # Reading ahead goes on after the touch has returned.
                filesystem.drives.wait_until_quiet(0.3)
        figures[f"at the {place} of a file"] = sum(work.read for work in span.work) / 1024
    return figures


def mapped(bench: Bench) -> None:
    rig.figures_table("KiB read from the drives to touch 32 KiB through mmap", drives.compare(bench, touch))
