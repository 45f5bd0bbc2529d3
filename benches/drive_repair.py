"""Scrubbing and rebuilding on modelled hard drives."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from statistics import mean

import drives
import rig
from drives import BYTES_A_SECOND, Detfs, OnDrives, Raid, Setup, Span
from rig import MIB, Bench

SCRUB = "scrub, as a share of each drive's rate"
REBUILD = "rebuild, as a share of the new drive's rate"
SECONDS = "rebuild, s"

ARRAYS: dict[str, Setup] = {
    "btrfs": drives.btrfs,
    "(6,4,2)": drives.detfs,
    "(6,4,4)": partial(drives.detfs, mode=4),
    "(12,10,3)": partial(drives.detfs, count=12, mode=3),
    "(12,10,10)": partial(drives.detfs, count=12, mode=10),
}
# The figures of each array so far, since two parts report on the same rebuilds.
measured: dict[str, dict[str, float]] = {}


def stored_bytes(bench: Bench) -> int:
    return 2 * bench.file_bytes


def share_of_new_drive(span: Span) -> float:
    return span.work[-1].written / span.seconds / BYTES_A_SECOND


def scrub(filesystem: Detfs) -> float:
    """Counts only the bytes that were verified, and not gaps that were read through."""
    filesystem.make_cold()
    with filesystem.drives.timed() as span:
        report = json.loads(rig.run(filesystem.pool.binary, "scrub", "--json", filesystem.mnt))
    return float(report["bytes_checked"] / len(span.work) / span.seconds / BYTES_A_SECOND)


def scrub_and_rebuild(bench: Bench, filesystem: OnDrives, scrubs: bool) -> dict[str, float]:
    assert isinstance(filesystem, Raid)
    filesystem.write("film", stored_bytes(bench))
    figures = {SCRUB: scrub(filesystem)} if scrubs and isinstance(filesystem, Detfs) else {}
    filesystem.blank_drive()
    with filesystem.drives.timed() as span:
        filesystem.rebuild()
    # btrfs has a lost drive between its five survivors and the new one.
    survivors = span.work[: -1 if isinstance(filesystem, Detfs) else -2]
    return figures | {
        REBUILD: share_of_new_drive(span),
        SECONDS: span.seconds,
        "MiB written to the new drive": span.work[-1].written / MIB,
        "MiB read from all survivors": sum(work.read for work in survivors) / MIB,
        "seconds busy, all survivors": sum(work.busy for work in survivors),
        "seconds busy, the busiest": max(work.busy for work in survivors),
        "share of the rebuild that a survivor is busy": mean(work.busy for work in survivors) / span.seconds,
        "seeks, all survivors": sum(work.seeks for work in survivors),
    }


def figures_of(bench: Bench, array: str) -> dict[str, float]:
    if array not in measured:
        measured[array] = drives.figures(bench, ARRAYS[array], partial(scrub_and_rebuild, scrubs=array == "(6,4,2)"))
    return measured[array]


def upkeep(bench: Bench) -> None:
    columns = {array: figures_of(bench, array) for array in ["(6,4,2)", "(12,10,3)", "btrfs"]}
    shown = {array: {name: figures[name] for name in [SCRUB, REBUILD, SECONDS] if name in figures} for array, figures in columns.items()}
    rig.figures_table(f"{stored_bytes(bench) // MIB:,} MiB stored", shown)


def survivors(bench: Bench) -> None:
    columns = {array: {name: figure for name, figure in figures_of(bench, array).items() if name != SCRUB} for array in ARRAYS}
    rig.figures_table(f"rebuilding one drive, {stored_bytes(bench) // MIB:,} MiB stored", columns)


def read_while_rebuilding(bench: Bench, filesystem: OnDrives) -> dict[str, float]:
    assert isinstance(filesystem, Raid)
    # The rebuild begins with the first file, so the reader is elsewhere on the drives.
    filesystem.write("other", bench.file_bytes)
    filesystem.write("film", bench.file_bytes)
    filesystem.blank_drive()
    with ThreadPoolExecutor(1) as threads, filesystem.drives.timed():
        before = filesystem.drives.work()[-1]
        rebuild = threads.submit(filesystem.rebuild)
        rig.wait_for("the rebuild to begin", lambda: rebuild.done() or filesystem.drives.work()[-1].since(before).written > 4 * MIB)
        rate, span = filesystem.read("film", lambda: not rebuild.done())
    rebuild.result()
    if not rate:
        raise RuntimeError("the rebuild ended before the reader began: raise --mib")
    return {"a user's sequential read, MiB/s": rate, f"meanwhile, {REBUILD}": share_of_new_drive(span), "seconds of both at once": span.seconds}


def busy_rebuild(bench: Bench) -> None:
    columns = {array: drives.figures(bench, ARRAYS[array], read_while_rebuilding) for array in ["btrfs", "(6,4,2)"]}
    rig.figures_table(f"reading during a rebuild, {stored_bytes(bench) // MIB:,} MiB stored", columns)
