"""Rebuilding one disk: beside btrfs, and with the disks' read rate capped."""

import json
import os
import shutil
import time
from contextlib import ExitStack
from dataclasses import astuple, dataclass
from pathlib import Path
from statistics import median

import rig
from rig import GIB, MIB, Bench, Detfs

CAP_BYTES_A_SECOND = 10 * MIB
BLKIO = Path("/sys/fs/cgroup/blkio")
UNIFIED = Path("/sys/fs/cgroup")


@dataclass
class Rebuild:
    seconds: float
    kernel_read: float
    counted_read: float = 0
    run_bytes: float = 0

    def cells(self) -> list[str]:
        ours = [f"{self.counted_read / GIB:.3f}", f"{self.run_bytes / 1024:,.0f}"] if self.counted_read else ["", ""]
        return [f"{self.seconds:.2f}", f"{self.kernel_read / GIB:.3f}", *ours]


HEADER = ["seconds", "GiB read, by the kernel", "GiB read, by detfs", "mean run, KiB"]


def median_of(samples: list[Rebuild]) -> Rebuild:
    return Rebuild(*map(median, zip(*map(astuple, samples))))


def empty_a_disk(pool: Detfs) -> None:
    """Leaves the pool mounted and cold, with a blank disk that it does not touch until asked."""
    pool.stop()
    shutil.rmtree(pool.disks[-1])
    rig.drop_caches()
    pool.mount("grace=1h")


def repair(pool: Detfs) -> Rebuild:
    before, start = pool.counter("io", "read_bytes"), time.monotonic()
    report = json.loads(rig.run(pool.binary, "repair", "--json", pool.mnt))
    seconds, read = time.monotonic() - start, pool.counter("io", "read_bytes") - before
    return Rebuild(seconds, read, report["bytes_read"], report["bytes_read"] / report["read_runs"])


def replace(bench: Bench) -> Rebuild:
    with rig.btrfs(bench) as raid:
        rig.write_file(raid.mnt / "big", GIB)
        raid.lose_disk()
        raid.make_cold()

        def read() -> int:
            return sum(512 * int(Path(f"/sys/block/{Path(device).name}/stat").read_text().split()[2]) for device in raid.devices)

        before, start = read(), time.monotonic()
        rig.run("btrfs", "replace", "start", "-B", "-f", "-K", 6, raid.spare, raid.mnt)
        return Rebuild(time.monotonic() - start, read() - before)


def beside_btrfs(bench: Bench) -> None:
    ours, theirs = [], []
    for _ in range(bench.rounds):
        theirs.append(replace(bench))
        with rig.detfs(bench) as pool:
            rig.write_file(pool.mnt / "big", GIB)
            empty_a_disk(pool)
            ours.append(repair(pool))
    detfs, btrfs = median_of(ours), median_of(theirs)
    rig.table(["one of six disks, 1 GiB stored", *HEADER], [["btrfs replace", *btrfs.cells()], ["detfs (6,4,2)", *detfs.cells()]])
    print(f"\ndetfs takes {detfs.seconds / btrfs.seconds:.2f} × btrfs's time.")


def cap_reads(stack: ExitStack, pool: Detfs, devices: list[str]) -> None:
    """Puts the daemon into a control group that limits its reads from each device."""
    assert pool.daemon
    old = BLKIO.is_dir()
    group = (BLKIO if old else UNIFIED) / f"detfs-bench-{os.getpid()}"
    group.mkdir()
    stack.callback(group.rmdir)
    stack.callback(pool.stop, kill=True)
    for device in devices:
        number = Path(f"/sys/block/{Path(device).name}/dev").read_text().strip()
        if old:
            (group / "blkio.throttle.read_bps_device").write_text(f"{number} {CAP_BYTES_A_SECOND}")
        else:
            (group / "io.max").write_text(f"{number} rbps={CAP_BYTES_A_SECOND}")
    (group / "cgroup.procs").write_text(str(pool.daemon.pid))


def capped_once(bench: Bench, mode: int) -> Rebuild:
    with ExitStack() as stack:
        folder = stack.enter_context(bench.folder())
        devices = stack.enter_context(rig.loop_devices(folder, 12, 2 * GIB))
        points = [folder / f"disk{number}" for number in range(12)]
        for device, point in zip(devices, points):
            point.mkdir()
            rig.run("mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)
            rig.run("mount", device, point)
            stack.callback(rig.detach, point)
        pool = stack.enter_context(rig.detfs(bench, mode=mode, disks=[point / "pool" for point in points]))
        rig.write_file(pool.mnt / "big", GIB)
        empty_a_disk(pool)
        cap_reads(stack, pool, devices)
        return repair(pool)


def capped(bench: Bench) -> None:
    ours, theirs = (median_of([capped_once(bench, mode) for _ in range(min(bench.rounds, 3))]) for mode in (3, 10))
    title = f"one of twelve disks, 1 GiB stored, reads capped at {CAP_BYTES_A_SECOND // MIB} MiB/s a disk"
    rig.table([title, *HEADER], [["(12,10,10), Reed-Solomon", *theirs.cells()], ["(12,10,3)", *ours.cells()]])
    print(f"\n(12,10,3) takes {ours.seconds / theirs.seconds:.2f} × Reed-Solomon's time.")
