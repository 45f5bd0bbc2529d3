"""What random overwrites cost on a pool that is nearly full."""

import os
import random
import time
from contextlib import ExitStack
from pathlib import Path

import drives
import rig
from drives import NOISE
from rig import MIB, Bench

DISK_BYTES = 512 * MIB
FULL = 0.95
OVERWRITTEN_BYTES = 100 * MIB
BLOCK_BYTES = 4096
# Longer than a pool stays idle before it makes a checkpoint.
QUIET_SECONDS = 4


def bytes_written(devices: list[str]) -> int:
    """Waits until the devices are written no more."""

    def count() -> int:
        return sum(512 * int(Path("/sys/block", Path(device).name, "stat").read_text().split()[6]) for device in devices)

    def quiet() -> bool:
        before = count()
        time.sleep(QUIET_SECONDS)
        # ext4 writes its own tables back for a while.
        return count() - before < MIB

    rig.wait_for("the disks to fall quiet", quiet)
    return count()


def overwrite(bench: Bench) -> dict[str, float]:
    with ExitStack() as stack:
        folder = stack.enter_context(bench.folder())
        devices = stack.enter_context(rig.loop_devices(folder, 6, DISK_BYTES))
        points = [folder / f"disk{number}" for number in range(6)]
        for device, point in zip(devices, points):
            drives.make_ext4(stack, device, point)
        pool = stack.enter_context(rig.detfs(bench, disks=[point / "pool" for point in points]))
        total = pool.status()["bytes_total"]
        size = int(total * FULL) // MIB * MIB
        file = stack.enter_context(open(pool.mnt / "image", "wb", buffering=0))
        for _ in range(size // MIB):
            file.write(NOISE)
        os.fsync(file.fileno())
        before, status = bytes_written(devices), pool.status()
        for block in random.Random(1).sample(range(size // BLOCK_BYTES), OVERWRITTEN_BYTES // BLOCK_BYTES):
            os.pwrite(file.fileno(), NOISE[:BLOCK_BYTES], block * BLOCK_BYTES)
        os.fsync(file.fileno())
        written = bytes_written(devices) - before
    return {
        "size of the pool, MiB": total / MIB,
        "in use, %": 100 * (1 - status["bytes_free"] / status["bytes_total"]),
        "MiB written to the disks": written / MIB,
        "bytes written for each byte overwritten": written / OVERWRITTEN_BYTES,
    }


def report(bench: Bench) -> None:
    title = f"{OVERWRITTEN_BYTES // MIB} MiB of random overwrites, {BLOCK_BYTES // 1024} KiB each"
    rig.figures_table(title, {"detfs": rig.medians(bench, lambda: overwrite(bench))})
