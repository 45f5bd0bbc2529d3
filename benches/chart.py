"""Measures space and rebuild reads for every mode at three widths, in the layout of a new pool, and draws them."""

import json
import os
import shutil
from math import comb
from pathlib import Path

import rig
from rig import MIB, Bench

COLOURS = {6: "#0072b2", 8: "#d55e00", 12: "#009e73"}
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 680, 400, 70, 660, 40, 345
SPACE_RANGE, READ_RANGE = (1.1, 2.5), (0.0, 1.1)


def measure(bench: Bench, width: int, mode: int) -> tuple[float, float]:
    """Bytes on disk, and bytes read to rebuild a disk, for each byte stored: over one rotation."""
    symbols = mode * comb(width - 1, mode + 1)
    stripe = 12 * MIB // (symbols * 4096) * symbols * 4096
    with rig.detfs(bench, count=width, mode=mode) as pool:
        for number in range(width):
            with open(pool.mnt / str(number), "wb") as file:
                file.write(os.urandom(stripe))
                file.flush()
                os.fsync(file.fileno())
        pool.stop()
        shards = sum(file.stat().st_blocks * 512 for disk in pool.disks for file in disk.glob("*/*/*"))
        shutil.rmtree(pool.disks[0])
        report = json.loads(rig.run(pool.binary, "repair", "--json", *pool.disks))
    return shards / (width * stripe), report["bytes_read"] / (width * stripe)


def default_layout(bench: Bench) -> str:
    with rig.detfs(bench) as pool:
        return str(json.loads(rig.run(pool.binary, "status", "--json", pool.mnt))["layout"])


def x_of(space: float) -> float:
    return round(LEFT + (RIGHT - LEFT) * (space - SPACE_RANGE[0]) / (SPACE_RANGE[1] - SPACE_RANGE[0]), 1)


def y_of(read: float) -> float:
    return round(BOTTOM - (BOTTOM - TOP) * (read - READ_RANGE[0]) / (READ_RANGE[1] - READ_RANGE[0]), 1)


def text(x: float, y: float, words: str, extra: str = 'text-anchor="middle"') -> str:
    return f'<text x="{x:g}" y="{y:g}" {extra}>{words}</text>'


def axes(layout: str) -> list[str]:
    parts = []
    for space in (tenth / 10 for tenth in range(12, 25, 2)):
        parts += [f'<path d="M{x_of(space)} {TOP}V{BOTTOM}" stroke="#e4e4e4"/>', text(x_of(space), BOTTOM + 18, f"{space:.1f}")]
    for read in (tenth / 10 for tenth in range(0, 11, 2)):
        parts += [f'<path d="M{LEFT} {y_of(read)}H{RIGHT}" stroke="#e4e4e4"/>', text(LEFT - 20, y_of(read) + 4, f"{read:.1f}")]
    return parts + [
        text((LEFT + RIGHT) / 2, 22, f"Space against rebuild reads at parity 2, {layout} layout; numbers are modes", 'text-anchor="middle" font-weight="bold"'),
        text((LEFT + RIGHT) / 2, HEIGHT - 12, "bytes on disk for each byte stored"),
        text(-(TOP + BOTTOM) / 2, 20, "bytes read to rebuild a disk, per byte stored", 'text-anchor="middle" transform="rotate(-90)"'),
        f'<rect x="{RIGHT - 135}" y="{TOP + 102}" width="10" height="10" fill="#555"/>',
        text(RIGHT - 118, TOP + 112, "Reed-Solomon", ""),
    ]


def draw(bench: Bench, file: Path) -> None:
    parts, rows = axes(default_layout(bench)), []
    for line, (width, colour) in enumerate(COLOURS.items()):
        points = [(mode, *measure(bench, width, mode)) for mode in range(1, width - 1)]
        rows += [[f"({width},{width - 2},{mode})", f"{space:.2f}", f"{read:.2f}"] for mode, space, read in points if mode in (2, 3, width - 2)]
        corners = " ".join(f"{x_of(space)},{y_of(read)}" for _, space, read in points)
        parts.append(f'<polyline points="{corners}" fill="none" stroke="{colour}" stroke-width="2"/>')
        for mode, space, read in points[:-1]:
            parts.append(f'<circle cx="{x_of(space)}" cy="{y_of(read)}" r="4" fill="{colour}"/>')
            parts.append(text(x_of(space) - 9, y_of(read) + 14, str(mode), f'text-anchor="middle" fill="{colour}"'))
        _, space, read = points[-1]
        parts.append(f'<rect x="{x_of(space) - 5:g}" y="{y_of(read) - 5:g}" width="10" height="10" fill="{colour}"/>')
        parts.append(f'<circle cx="{RIGHT - 130}" cy="{TOP + 47 + 20 * line}" r="4" fill="{colour}"/>')
        parts.append(text(RIGHT - 118, TOP + 52 + 20 * line, f"{width} disks", ""))
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" width="{WIDTH}" font-family="sans-serif" font-size="13">'
    file.write_text("\n".join([opening, f'<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>', *parts, "</svg>\n"]))
    rig.table(["geometry", "bytes on disk per byte stored", "bytes read to rebuild a disk, per byte stored"], rows)
