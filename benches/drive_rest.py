"""Modelled hard drives with little to do: waking them, and a trickle of writes.

Timers in the kernel and in detfs take part in both, so these drives are never slowed down.
"""

import os
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path
from statistics import mean

import drives
import rig
from drives import CALL_BYTES, WAKE_SECONDS, OnDrives
from rig import MIB, Bench

FILMS = ["first", "second", "third"]
# Several stripes, so that every drive has a part of it.
OPENING_BYTES = 48 * MIB
LINE_SECONDS = 5
# Enough that detfs's index is more than one page, as in any pool that is in use.
OTHER_FILES = 2000


def play_opening(film: Path) -> tuple[float, float]:
    """Returns the seconds until its first bytes, and until its last."""
    start = time.monotonic()
    with open(film, "rb", buffering=0) as file:
        file.read(CALL_BYTES)
        first = time.monotonic() - start
        for _ in range(OPENING_BYTES // CALL_BYTES - 1):
            file.read(CALL_BYTES)
    return first, time.monotonic() - start


def longest_run(command: list[object], readers: list[Future[tuple[float, float]]]) -> float:
    """Runs a command again and again until the readers are done. Returns the most seconds that it took."""
    longest = 0.0
    while wait(readers, timeout=0.1).not_done:
        start = time.monotonic()
        rig.run(*command)
        longest = max(longest, time.monotonic() - start)
    return longest


def fall_asleep(filesystem: OnDrives) -> None:
    """Leaves the names in memory, as after browsing, and none of the films' content."""
    filesystem.make_cold()
    rig.run("ls", "-l", filesystem.mnt)
    filesystem.drives.wait_until_quiet(0.5)
    filesystem.drives.tell("sleep")


def wake(_: Bench, filesystem: OnDrives) -> dict[str, float]:
    for film in FILMS:
        filesystem.write(film, OPENING_BYTES)
    # This moves the directory's access time on, so that later listings change nothing.
    rig.run("ls", "-l", filesystem.mnt)
    fall_asleep(filesystem)
    with filesystem.drives.timed() as span:
        first, last = play_opening(filesystem.mnt / FILMS[0])
    fall_asleep(filesystem)
    with ThreadPoolExecutor(4) as threads, filesystem.drives.timed():
        readers = [threads.submit(play_opening, filesystem.mnt / film) for film in FILMS[1:]]
        ls, df = threads.map(lambda command: longest_run([*command, filesystem.mnt], readers), [["ls", "-l"], ["df"]])
    for reader in readers:
        reader.result()
    return {
        "spin-ups until a film's first 128 KiB": first / WAKE_SECONDS,
        f"spin-ups until its first {OPENING_BYTES // MIB} MiB, with the time to read them": last / WAKE_SECONDS,
        "drives woken": sum(work.wakes for work in span.work),
        "longest `ls -l` while two readers wait, ms": ls * 1000,
        "longest `df` while two readers wait, ms": df * 1000,
    }


def sleep(bench: Bench) -> None:
    rig.figures_table(f"drives that take {WAKE_SECONDS:.0f} s to wake", drives.compare(replace(bench, slowdown=1), wake))


def write_log(bench: Bench, filesystem: OnDrives, syncs: bool) -> dict[str, float]:
    for number in range(OTHER_FILES):
        (filesystem.mnt / f"file{number}").write_bytes(drives.NOISE[:1024])
    filesystem.make_cold()
    with open(filesystem.mnt / "log", "ab", buffering=0) as log:

        def append_line() -> None:
            log.write(b"x" * 99 + b"\n")
            if syncs:
                os.fsync(log.fileno())
            time.sleep(LINE_SECONDS)

        # The first line also pays for making the file.
        append_line()
        with filesystem.drives.timed() as span:
            for _ in range(bench.log_lines):
                append_line()
    how = ", with `fsync`" if syncs else ""
    return {
        f"KiB written{how}": mean(work.written for work in span.work) / 1024 / bench.log_lines,
        f"flushes{how}": mean(work.flushes for work in span.work) / bench.log_lines,
    }


def trickle(bench: Bench) -> None:
    """The cases mostly wait, so they run at the same time, each on drives of its own."""

    def figures(name: str, syncs: bool) -> dict[str, float]:
        return drives.figures(replace(bench, slowdown=1), drives.FILESYSTEMS[name], lambda bench, filesystem: write_log(bench, filesystem, syncs))

    with ThreadPoolExecutor(4) as threads:
        cases = {name: [threads.submit(figures, name, syncs) for syncs in [False, True]] for name in ["one ext4 drive", "detfs"]}
    columns = {name: plain.result() | synced.result() for name, (plain, synced) in cases.items()}
    rig.figures_table(f"a line of log every {LINE_SECONDS} s, for each drive and line", columns)
