"""Sequential work in the core layout and in the ring layout, on plain directories."""

from collections import defaultdict
from collections.abc import Callable
from statistics import median

import rig
from rig import GIB, Bench

# Widths and modes.
GEOMETRIES = [(6, 2), (12, 3)]
LAYOUTS = ["core", "ring"]


def work(bench: Bench, width: int, mode: int, layout: str) -> dict[str, tuple[float, float]]:
    """For each kind of work, MiB a second and the daemon's processor seconds for each GiB."""
    with rig.detfs(bench, count=width, mode=mode, layout=layout) as pool:

        def cold(step: Callable[[], float]) -> tuple[float, float]:
            pool.make_cold()
            before = pool.processor_seconds()
            return step(), (pool.processor_seconds() - before) * GIB / bench.file_bytes

        big = pool.mnt / "big"
        figures = {"write": cold(lambda: rig.write_file(big, bench.file_bytes)), "read": cold(lambda: rig.read_file(big))}
        pool.lose_disk()
        return figures | {"read with one disk gone": cold(lambda: rig.read_file(big))}


def report(bench: Bench) -> None:
    rows = []
    for width, mode in GEOMETRIES:
        rates: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
        costs = defaultdict(list)
        for number in range(bench.rounds):
            for layout in LAYOUTS[:: -1 if number % 2 else 1]:
                for kind, (rate, cost) in work(bench, width, mode, layout).items():
                    rates[kind][layout].append(rate)
                    costs[kind, layout].append(cost)
        for kind, samples in rates.items():
            ratios = [ring / core for core, ring in zip(samples["core"], samples["ring"])]
            speeds = [f"{median(samples[layout]):,.0f}" for layout in LAYOUTS]
            seconds = ", ".join(f"{median(costs[kind, layout]):.2f}" for layout in LAYOUTS)
            rows.append([f"({width},{width - 2},{mode})", kind, *speeds, f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}", seconds])
    rig.table(["geometry", "work", "core, MiB/s", "ring, MiB/s", "ring ÷ core", "its range", "processor seconds a GiB, core and ring"], rows)
