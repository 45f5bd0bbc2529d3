"""A long run of mixed work, snapshots and disk faults on one mount. A wrong byte or an error ends it."""

import json
import os
import random
import shutil
import threading
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import rig
from rig import GIB, MIB, Bench, Detfs
from soak_files import NOISE_BYTES, Writer, verify_directory

WIDTH, PARITY = 6, 2
THREADS, FILES_EACH = 20, 25
SNAPSHOTS_KEPT = 3
STUCK_SECONDS = 300
# A figure is level if its median over the last third is at most this many times that over the middle third.
LEVEL_RATIO = 1.1


@dataclass
class Drive:
    device: str
    point: Path

    def plug(self) -> None:
        rig.run("mount", self.device, self.point)


class Soak:
    def __init__(self, pool: Detfs, drives: list[Drive]) -> None:
        self.pool, self.drives = pool, drives
        noise = os.urandom(NOISE_BYTES)
        self.writers = [Writer(pool.mnt / str(number), FILES_EACH, noise) for number in range(THREADS)]
        # Each snapshot's name, and the contents of some of its directories.
        self.snapshots: deque[tuple[str, dict[str, dict[str, bytes]]]] = deque()
        self.events: Counter[str] = Counter()
        self.over = threading.Event()
        self.errors: list[BaseException] = []

    def repeat(self, step: Callable[[], None], pause: float) -> threading.Thread:
        def work() -> None:
            while not self.over.wait(pause):
                step()

        # One that hangs on the mount must not keep the process from ending.
        thread = threading.Thread(target=work, daemon=True)
        thread.start()
        return thread

    def fail(self, failure: threading.ExceptHookArgs) -> None:
        self.errors.append(failure.exc_value or failure.exc_type())
        self.over.set()

    def take_snapshot(self) -> None:
        """Half of the writers stand still for it, so that it is known what their directories must hold."""
        name = f"soak-{self.events['snapshots taken']}"
        with ExitStack() as stack:
            still = random.sample(self.writers, THREADS // 2)
            for writer in still:
                stack.enter_context(writer.lock)
            rig.run(self.pool.binary, "snapshot", "create", self.pool.mnt, name)
            self.snapshots.append((name, {writer.directory.name: writer.contents() for writer in still}))
        self.events["snapshots taken"] += 1
        if len(self.snapshots) > SNAPSHOTS_KEPT:
            self.verify_and_delete_snapshot()

    def verify_and_delete_snapshot(self) -> None:
        name, directories = self.snapshots.popleft()
        for directory, contents in directories.items():
            verify_directory(self.pool.mnt / ".snapshots" / name / directory, contents)
        rig.run(self.pool.binary, "snapshot", "delete", self.pool.mnt, name)

    def wait_for_status(self, what: str, condition: Callable[[str], bool]) -> None:
        deadline = time.monotonic() + STUCK_SECONDS
        while not condition((status := self.pool.status())["state"]):
            if time.monotonic() > deadline:
                raise TimeoutError(f"the pool did not {what}: {status}")
            time.sleep(0.5)

    def upset_disks(self) -> None:
        """Unplugs or empties up to the parity of disks, and waits until the pool has healed itself."""
        self.wait_for_status("heal", lambda state: state == "healthy")
        unplugged = []
        for drive in random.sample(self.drives, random.randint(1, PARITY)):
            if self.events["disks unplugged"] < self.events["disks emptied"]:
                rig.detach(drive.point)
                unplugged.append(drive)
                self.events["disks unplugged"] += 1
            else:
                # The daemon adds and deletes files there meanwhile.
                shutil.rmtree(drive.point / "pool", ignore_errors=True)
                self.events["disks emptied"] += 1
        # An emptied disk may be rebuilt between two looks.
        if unplugged:
            self.wait_for_status("miss an unplugged disk", lambda state: state != "healthy")
        time.sleep(random.uniform(2, 10))
        for drive in unplugged:
            drive.plug()
        self.wait_for_status("heal", lambda state: state == "healthy")

    def run(self, seconds: int) -> list[tuple[float, float]]:
        """Returns, for each second, the daemon's resident MiB and its descriptors."""
        assert self.pool.daemon
        threading.excepthook = self.fail
        threads = [self.repeat(writer.step, 0.01) for writer in self.writers]
        threads += [self.repeat(self.take_snapshot, 5), self.repeat(self.upset_disks, 5)]
        samples: list[tuple[float, float]] = []
        try:
            while len(samples) < seconds and not self.over.wait(1):
                samples.append((self.pool.counter("status", "VmRSS") / 1024, len(os.listdir(f"/proc/{self.pool.daemon.pid}/fd"))))
                if min(writer.stepped_at for writer in self.writers) < time.monotonic() - STUCK_SECONDS:
                    raise TimeoutError("a writer is stuck")
                if len(samples) % 60 == 0:
                    print(f"minute {len(samples) // 60}: {samples[-1][0]:.0f} MiB, {samples[-1][1]} descriptors, {self.totals()}")
        finally:
            self.over.set()
        for thread in threads:
            thread.join(3 * STUCK_SECONDS)
            if self.errors:
                raise self.errors[0]
            if thread.is_alive():
                raise TimeoutError("a thread is stuck")
        return samples

    def totals(self) -> str:
        steps, written = sum(writer.steps for writer in self.writers), sum(writer.bytes_written for writer in self.writers)
        return ", ".join(f"{count:,} {name}" for name, count in {"operations": steps, "MiB written": written // MIB, **self.events}.items())

    def verify_all(self) -> None:
        """After a new mount, so that only the disks can answer."""
        for writer in self.writers:
            writer.close()
        self.pool.stop()
        self.pool.mount()
        for writer in self.writers:
            verify_directory(writer.directory, writer.contents())
        while self.snapshots:
            self.verify_and_delete_snapshot()
        scrub = json.loads(rig.run(self.pool.binary, "scrub", "--json", self.pool.mnt))
        if scrub["blocks_healed"] or scrub["bytes_rebuilt"]:
            raise RuntimeError(f"a scrub found damage in a pool that was said to be healthy: {scrub}")


def trend(name: str, samples: Sequence[float]) -> list[str]:
    first, middle, last = (median(samples[len(samples) * third // 3 : len(samples) * (third + 1) // 3]) for third in range(3))
    return [name, *(f"{figure:,.0f}" for figure in [first, middle, last, max(samples)]), "yes" if last <= LEVEL_RATIO * middle else "NO"]


def report(bench: Bench) -> None:
    with ExitStack() as stack:
        folder = stack.enter_context(bench.folder())
        devices = stack.enter_context(rig.loop_devices(folder, WIDTH, 3 * GIB))
        drives = [Drive(device, folder / f"disk{number}") for number, device in enumerate(devices)]
        for drive in drives:
            drive.point.mkdir()
            rig.run("mkfs.ext4", "-q", drive.device)
            drive.plug()
            stack.callback(rig.detach, drive.point)
        soak = Soak(stack.enter_context(rig.detfs(bench, disks=[drive.point / "pool" for drive in drives])), drives)
        memory, descriptors = zip(*soak.run(60 * bench.minutes))
        soak.verify_all()
    print(f"\nNo wrong byte and no error, with {soak.totals()}.\n")
    header = ["the daemon's", "median of the first third", "the second", "the last", "highest", "level"]
    rig.table(header, [trend("memory, MiB", memory), trend("descriptors", descriptors)])
