"""Sequential writes and reads of an encrypted pool, beside a plain one and gocryptfs on ext4."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from statistics import median

import rig
from rig import GIB, Bench, Filesystem


def key_file(bench: Bench) -> Path:
    file = bench.scratch / "key"
    file.touch(0o600)
    file.write_text(os.urandom(16).hex())
    return file


@contextmanager
def gocryptfs(bench: Bench) -> Iterator[Filesystem]:
    with bench.folder() as folder:
        (folder / "cipher").mkdir()
        command = ["gocryptfs", "-quiet", "-passfile", key_file(bench)]
        rig.run(*command, "-init", folder / "cipher")
        rig.run(*command, folder / "cipher", folder / "mnt")
        try:
            yield Filesystem(folder)
        finally:
            rig.detach(folder / "mnt")


FILESYSTEMS: dict[str, Callable[[Bench], AbstractContextManager[Filesystem]]] = {
    "gocryptfs": gocryptfs,
    "plain": rig.detfs,
    "encrypted": lambda bench: rig.detfs(bench, key=key_file(bench)),
}


def report(bench: Bench) -> None:
    samples = defaultdict(list)
    for _ in range(bench.rounds):
        for name, mounted in FILESYSTEMS.items():
            with mounted(bench) as filesystem:
                filesystem.make_cold()
                samples["write", name].append(rig.write_file(filesystem.mnt / "big", GIB))
                filesystem.make_cold()
                samples["read", name].append(rig.read_file(filesystem.mnt / "big"))
    rows = []
    for work in ["write", "read"]:
        speeds = {name: median(samples[work, name]) for name in FILESYSTEMS}
        ratios = [f"{speeds['encrypted'] / speeds[name]:.2f}" for name in ["plain", "gocryptfs"]]
        rows.append([f"sequential {work}, MiB/s", *(f"{speed:,.0f}" for speed in speeds.values()), *ratios])
    rig.table(["work", *FILESYSTEMS, "ratio to plain", "ratio to gocryptfs"], rows)
