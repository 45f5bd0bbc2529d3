"""Compression: the room that a source tree takes beside btrfs, and what trying costs noise."""

import os
from collections import defaultdict
from pathlib import Path
from statistics import median

import rig
from rig import GIB, MIB, Bench

TREE = Path("/usr/include")
# btrfs has no LZ4. LZO is its nearest.
ON_BTRFS = {"lz4": "lzo", "zstd": "zstd"}


def room_on_btrfs(bench: Bench, algorithm: str) -> float:
    """MiB of data and metadata, each kept once."""
    with bench.folder() as folder, rig.loop_devices(folder, 1, 4 * GIB) as [device]:
        rig.run("mkfs.btrfs", "--quiet", "--force", "--data", "single", "--metadata", "single", device)
        rig.run("mount", "-t", "btrfs", "-o", f"compress={algorithm}", device, folder / "mnt")
        try:
            rig.run("cp", "-a", TREE, folder / "mnt")
            rig.run("btrfs", "filesystem", "sync", folder / "mnt")
            lines = rig.run("btrfs", "filesystem", "df", "--raw", folder / "mnt").splitlines()
            return sum(int(line.split("used=")[1]) for line in lines if line.startswith(("Data", "Metadata"))) / MIB
        finally:
            rig.detach(folder / "mnt")


def room_on_detfs(bench: Bench, algorithm: str) -> float:
    """MiB of shards and index on one disk of a mirror, which is the room before redundancy."""
    with rig.detfs(bench, count=2, options=f"compression={algorithm}") as pool:
        rig.run("cp", "-a", TREE, pool.mnt)
        pool.stop()
        files = [pool.disks[0] / "detfs.index", *pool.disks[0].glob("detfs.shards.*/*/*")]
        return sum(os.stat(file).st_blocks * 512 for file in files) / MIB


def report(bench: Bench) -> None:
    plain, rows = room_on_detfs(bench, "none"), []
    for ours, theirs in ON_BTRFS.items():
        own, peer = room_on_detfs(bench, ours), room_on_btrfs(bench, theirs)
        rows.append([f"{ours} (btrfs: {theirs})", f"{own:.1f}", f"{peer:.1f}", f"{own / peer:.2f}"])
    rig.table([f"{TREE}, {plain:.1f} MiB uncompressed", "detfs, MiB", "btrfs, MiB", "ratio"], rows)
    print()

    samples = defaultdict(list)
    for _ in range(bench.rounds):
        for algorithm in ["none", *ON_BTRFS]:
            with rig.detfs(bench, options=f"compression={algorithm}") as pool:
                samples[algorithm].append(rig.write_file(pool.mnt / "noise", GIB))
                if pool.status()["bytes_saved"] > 0:
                    raise RuntimeError("the noise was compressed")
    speeds = {algorithm: median(values) for algorithm, values in samples.items()}
    rows = [[algorithm, f"{speed:,.0f}", f"{speed / speeds['none']:.2f}"] for algorithm, speed in speeds.items()]
    rig.table(["incompressible data written with", "MiB/s", "ratio to none"], rows)
