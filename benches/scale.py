"""Many files, a huge directory, large files, and many writers: time, memory and mounting."""

import os
import random
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import rig
from rig import GIB, MIB, Bench, Detfs

SAMPLE = 10_000
# So few that nearly each one meets index pages of its own, even among 100,000 files.
FIRST = 200
FILE_BYTES = 1024


def microseconds_each(count: int, operation: Callable[[int], object], start: int = 0) -> float:
    began = time.monotonic()
    for number in range(start, start + count):
        operation(number)
    return (time.monotonic() - began) / count * 1e6


def many_files(count: int, per_directory: int, pool: Detfs) -> str:
    def path(number: int) -> str:
        # Names come in no order, as they do in life.
        return f"{pool.mnt}/{number // per_directory}/file-{number * 2654435761 % 2**32:08x}"

    def create(number: int) -> None:
        if number % per_directory == 0:
            os.mkdir(os.path.dirname(path(number)))
        descriptor = os.open(path(number), os.O_WRONLY | os.O_CREAT | os.O_EXCL)
        os.write(descriptor, os.urandom(FILE_BYTES))
        os.close(descriptor)

    def look(index: int) -> None:
        os.stat(path(chosen[index]))

    tenths = [microseconds_each(count // 10, create, tenth * count // 10) for tenth in range(10)]
    crash_and_mount(pool)
    chosen = random.Random(1).sample(range(count), SAMPLE)
    first = microseconds_each(FIRST, look)
    rest = microseconds_each(SAMPLE - FIRST, look, FIRST)
    stat = (first * FIRST + rest * (SAMPLE - FIRST)) / SAMPLE
    listing = microseconds_each(1, lambda _: os.listdir(f"{pool.mnt}/0")) / per_directory
    unlink = microseconds_each(SAMPLE, lambda index: os.unlink(path(chosen[index])))
    index = (pool.disks[0] / "detfs.index").stat().st_size
    return (
        f"create {tenths[0]:.0f} µs in the first tenth and {tenths[-1]:.0f} in the last; "
        f"cold stat {stat:.0f}, and {first:.0f} for the first {FIRST}; "
        f"list {listing:.1f} an entry; unlink {unlink:.0f}; index {index / count:.0f} bytes a file"
    )


def large_file(size: int, pool: Detfs) -> str:
    write = rig.write_file(pool.mnt / "big", size)
    crash_and_mount(pool)
    read = rig.read_file(pool.mnt / "big")
    pool.make_cold()
    cold, later = (rig.read_at_random(pool.mnt / "big", seed) for seed in [1, 2])
    # With so few descriptors nearly every read opens its shard, as in a file of any size.
    pool.wrapper = ["prlimit", "--nofile=256"]
    pool.make_cold()
    unopened = rig.read_at_random(pool.mnt / "big")
    pool.wrapper = []
    return (
        f"write {write:,.0f} MiB/s; read {read:,.0f} MiB/s; random reads a second: "
        f"{cold:,.0f} at first, then {later:,.0f}, and {unopened:,.0f} with no room for open shards"
    )


def many_writers(count: int, pool: Detfs) -> str:
    block, blocks = os.urandom(128 << 10), 32

    def write(number: int) -> None:
        with open(pool.mnt / str(number), "wb", buffering=0) as file:
            file.writelines(block for _ in range(blocks))
            os.fsync(file.fileno())

    began = time.monotonic()
    with ThreadPoolExecutor(count) as threads:
        list(threads.map(write, range(count)))
    rate = count * blocks * len(block) / MIB / (time.monotonic() - began)
    crash_and_mount(pool)
    return f"{rate:,.0f} MiB/s together"


def crash_and_mount(pool: Detfs) -> None:
    """Syncs, kills the daemon before it can tidy up, and mounts again with cold caches."""
    rig.sync_directory(pool.mnt)
    pool.stop(kill=True)
    rig.drop_caches()
    pool.seconds_after_kill = pool.mount()


CASES: dict[str, Callable[[Detfs], str]] = {
    "100,000 files": partial(many_files, 100_000, 1000),
    "1,000,000 files": partial(many_files, 1_000_000, 1000),
    "a directory of 500,000": partial(many_files, 500_000, 500_000),
    "a file of 1 GiB": partial(large_file, GIB),
    "a file of 10 GiB": partial(large_file, 10 * GIB),
    "500 files of 4 MiB at once": partial(many_writers, 500),
}


def report(bench: Bench) -> None:
    rows = []
    for name, case in CASES.items():
        with rig.detfs(bench) as pool:
            speed = case(pool)
            pool.stop()
            rig.drop_caches()
            mount = pool.mount()
            rows.append([name, f"{pool.peak_memory / MIB:.0f}", f"{mount:.2f}", f"{pool.seconds_after_kill:.2f}", speed])
    rig.table(["case", "peak memory, MiB", "mount, s", "after kill -9, s", "speed"], rows)
