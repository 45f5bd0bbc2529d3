"""Sets up each filesystem on modelled hard drives (see model/), and takes it down even on failure.

The drives answer at once, except within `Drives.timed`. All times are the model's own: real ones
divided by the slowdown. Caches are emptied by mounting anew, which leaves the machine's others alone.
"""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import astuple, dataclass, field
from pathlib import Path

import rig
from rig import MIB, Bench

# These two repeat model/drive.rs.
BYTES_A_SECOND = 150e6
WAKE_SECONDS = 2.0
# What Linux 6.18 gives a hard drive. It would raise a smaller read-ahead to this during mkfs.
QUEUE_SETTINGS = {"scheduler": "mq-deadline", "rotational": "1", "read_ahead_kb": "2560"}
CALL_BYTES = 128 << 10
# A slow read is judged by what it gets in this time.
READ_SECONDS = 4.0
# Incompressible. None of the filesystems looks for repeats.
NOISE = os.urandom(MIB)


@dataclass
class Work:
    """What one drive did."""

    busy: float
    seeks: int
    read: int
    written: int
    flushes: int
    wakes: int

    def since(self, earlier: "Work") -> "Work":
        return Work(*(now - then for now, then in zip(astuple(self), astuple(earlier))))


@dataclass
class Span:
    """A stretch of time, and what each drive did in it. Both are filled in when it ends."""

    seconds: float = 0
    work: list[Work] = field(default_factory=list)


@dataclass
class Drives:
    model: Path
    slowdown: int
    devices: list[str] = field(default_factory=list)

    def now(self) -> float:
        return time.monotonic() / self.slowdown

    def tell(self, word: str) -> None:
        with open(self.model / "control", "a") as control:
            control.write(word)

    def work(self) -> list[Work]:
        with open(self.model / "stats", "rb", buffering=0) as stats:
            return [Work(**json.loads(line)) for line in stats.read(1 << 16).splitlines()]

    def wait_until_quiet(self, real_seconds: float) -> None:
        def quiet() -> bool:
            before = self.work()
            time.sleep(real_seconds)
            return self.work() == before

        rig.wait_for("the drives to fall quiet", quiet)

    @contextmanager
    def timed(self) -> Iterator[Span]:
        span = Span()
        self.tell("pace")
        try:
            before, start = self.work(), self.now()
            yield span
            span.seconds = self.now() - start
            span.work = [now.since(then) for now, then in zip(self.work(), before)]
        finally:
            self.tell("hurry")


def attach(stack: ExitStack, image: Path) -> str:
    device = rig.run("losetup", "--find", "--show", "--direct-io=off", image).strip()
    stack.callback(rig.run, "losetup", "--detach", device)
    for name, value in QUEUE_SETTINGS.items():
        setting = Path("/sys/block", Path(device).name, "queue", name)
        # A loop device keeps its settings for its next user. A list shows its choice in brackets.
        stack.callback(setting.write_text, setting.read_text().split("[")[-1].split("]")[0])
        setting.write_text(value)
    return device


@contextmanager
def modelled(bench: Bench, count: int) -> Iterator[Drives]:
    with ExitStack() as stack:
        drives = Drives(stack.enter_context(bench.folder()) / "mnt", bench.slowdown)
        # In a session of its own it outlives a Ctrl-C, which the unmounting needs.
        server = subprocess.Popen([bench.model, str(count), str(bench.slowdown), drives.model], start_new_session=True)
        stack.callback(server.wait, rig.TIMEOUT_SECONDS)
        stack.callback(rig.detach, drives.model)
        rig.wait_for("the model", lambda: rig.is_mounted(drives.model) or server.poll() is not None)
        if server.poll() is not None:
            raise RuntimeError("the model did not mount")
        drives.tell("hurry")
        drives.devices = [attach(stack, drives.model / f"drive{number}") for number in range(count)]
        yield drives


def mount_ext4(device: str, point: Path) -> None:
    # Otherwise ext4 reads its bitmaps at a random moment in the next seconds.
    rig.run("mount", "-t", "ext4", "-o", "noatime,no_prefetch_block_bitmaps", device, point)


def make_ext4(stack: ExitStack, device: str, point: Path) -> None:
    """Leaves ext4 nothing to initialise in the background. The device must hold only zeros."""
    point.mkdir(exist_ok=True)
    rig.run("mkfs.ext4", "-q", "-E", "assume_storage_prezeroed=1,nodiscard", device)
    mount_ext4(device, point)
    stack.callback(rig.detach, point)


class OnDrives:
    """One drive with ext4, and the base of the others."""

    def __init__(self, drives: Drives, mnt: Path) -> None:
        self.drives, self.mnt = drives, mnt

    def make_cold(self) -> None:
        rig.run("umount", self.mnt)
        mount_ext4(self.drives.devices[0], self.mnt)

    def write(self, name: str, size: int) -> None:
        """In order, and until it is durable."""
        with open(self.mnt / name, "wb", buffering=0) as file:
            file.writelines(NOISE[: size - offset] for offset in range(0, size, MIB))
            os.fsync(file.fileno())

    def read(self, name: str, go_on: Callable[[], bool] = lambda: True) -> tuple[float, Span]:
        """Reads in order, for `READ_SECONDS` at most. Returns MiB a second, and the drives' work."""
        buffer, total = bytearray(CALL_BYTES), 0
        with self.drives.timed() as span, open(self.mnt / name, "rb", buffering=0) as file:
            deadline = self.drives.now() + READ_SECONDS
            while self.drives.now() < deadline and go_on() and (length := file.readinto(buffer)):
                total += length
        return total / MIB / span.seconds, span

    def read_cold(self, name: str) -> float:
        self.make_cold()
        return self.read(name)[0]


class Raid(OnDrives):
    """A filesystem that can lose a drive. It rebuilds onto the last of `drives`."""

    def lose_drive(self) -> None:
        """Leaves it mounted and cold."""
        raise NotImplementedError

    def blank_drive(self) -> None:
        """Leaves it mounted and cold, with a blank drive that it does not touch until `rebuild`."""
        raise NotImplementedError

    def rebuild(self) -> None:
        raise NotImplementedError


class Btrfs(Raid):
    def __init__(self, drives: Drives, raid: rig.Btrfs) -> None:
        super().__init__(drives, raid.mnt)
        self.raid = raid

    def make_cold(self) -> None:
        rig.run("umount", self.mnt)
        self.raid.mount("defaults" if len(self.raid.devices) == 6 else "degraded")

    def lose_drive(self) -> None:
        self.raid.lose_disk()

    def blank_drive(self) -> None:
        self.lose_drive()

    def rebuild(self) -> None:
        rig.run("btrfs", "replace", "start", "-B", "-f", "-K", 6, self.raid.spare, self.mnt)


class Detfs(Raid):
    def __init__(self, drives: Drives, pool: rig.Detfs) -> None:
        super().__init__(drives, pool.mnt)
        self.pool = pool
        self.wait_until_counted()

    def wait_until_counted(self) -> None:
        """After a mount, detfs lists the shards on each disk."""
        rig.wait_for("the shards to be counted", lambda: self.pool.status()["state"] != "repairing", 0.05)

    def make_cold(self) -> None:
        self.pool.stop()
        for device, disk in zip(self.drives.devices, self.pool.disks):
            rig.run("umount", disk.parent)
            mount_ext4(device, disk.parent)
        self.pool.mount("grace=1h")
        self.wait_until_counted()

    def lose_drive(self) -> None:
        self.pool.stop()
        self.pool.disks.pop()
        self.make_cold()

    def blank_drive(self) -> None:
        self.pool.stop()
        shutil.rmtree(self.pool.disks[-1])
        self.make_cold()

    def rebuild(self) -> None:
        rig.run(self.pool.binary, "repair", self.mnt)


@contextmanager
def ext4(bench: Bench) -> Iterator[OnDrives]:
    with modelled(bench, 1) as drives, bench.folder() as folder, ExitStack() as stack:
        make_ext4(stack, drives.devices[0], folder / "mnt")
        yield OnDrives(drives, folder / "mnt")


@contextmanager
def btrfs(bench: Bench) -> Iterator[Btrfs]:
    """Six drives and a spare."""
    with modelled(bench, 7) as drives, bench.folder() as folder:
        try:
            yield Btrfs(drives, rig.Btrfs(folder, drives.devices))
        finally:
            rig.detach(folder / "mnt")


@contextmanager
def detfs(bench: Bench, count: int = 6, mode: int = 2) -> Iterator[Detfs]:
    with modelled(bench, count) as drives, bench.folder() as folder, ExitStack() as stack:
        points = [folder / f"drive{number}" for number in range(count)]
        for device, point in zip(drives.devices, points):
            make_ext4(stack, device, point)
        yield Detfs(drives, stack.enter_context(rig.detfs(bench, mode=mode, disks=[point / "pool" for point in points])))


Setup = Callable[[Bench], AbstractContextManager[OnDrives]]
Measure = Callable[[Bench, OnDrives], dict[str, float]]
FILESYSTEMS: dict[str, Setup] = {"one ext4 drive": ext4, "btrfs": btrfs, "detfs": detfs}


def figures(bench: Bench, setup: Setup, measure: Measure) -> dict[str, float]:
    """The medians of what `measure` finds, on new drives in each round."""

    def once() -> dict[str, float]:
        with setup(bench) as filesystem:
            return measure(bench, filesystem)

    return rig.medians(bench, once)


def compare(bench: Bench, measure: Measure) -> dict[str, dict[str, float]]:
    return {name: figures(bench, setup, measure) for name, setup in FILESYSTEMS.items()}
