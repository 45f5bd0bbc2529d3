"""The files of a soak: random changes, and checks against a copy of each file in memory."""

import os
import random
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from rig import MIB

FILE_BYTES_MAX = 8 * MIB
# What is written is a random piece of this.
NOISE_BYTES = 4 * FILE_BYTES_MAX


def verify(path: Path, descriptor: int, content: bytes) -> None:
    # Otherwise the kernel's cache would answer.
    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)
    found = os.pread(descriptor, len(content) + 1, 0)
    if found != content:
        first = len(os.path.commonprefix([found, content]))
        raise RuntimeError(f"{path} is wrong from byte {first}: it has {len(found)} bytes, and should have {len(content)}")


def verify_directory(directory: Path, contents: dict[str, bytes]) -> None:
    if odd := set(os.listdir(directory)) ^ set(contents):
        raise RuntimeError(f"{directory} lacks, or should not have: {sorted(odd)}")
    for name, content in contents.items():
        with open(directory / name, "rb") as file:
            verify(directory / name, file.fileno(), content)


@dataclass
class File:
    path: Path
    descriptor: int
    content: bytes = b""

    def verify(self) -> None:
        verify(self.path, self.descriptor, self.content)


class Writer:
    """One thread's directory. It keeps all its files open, and their number and mean size level."""

    def __init__(self, directory: Path, count: int, noise: bytes) -> None:
        self.directory, self.noise = directory, noise
        # Held during each step, so whoever else holds it finds the files as `contents` has them.
        self.lock = threading.Lock()
        self.steps = self.names = self.bytes_written = 0
        self.stepped_at = time.monotonic()
        directory.mkdir()
        self.files = [self.create() for _ in range(count)]

    def contents(self) -> dict[str, bytes]:
        return {file.path.name: file.content for file in self.files}

    def step(self) -> None:
        weights = {self.overwrite: 8, self.check: 6, self.rename: 2, self.delete: 2, self.replace: 1, self.truncate: 1, self.sync: 1}
        with self.lock:
            random.shuffle(self.files)
            random.choices(list(weights), list(weights.values()))[0](self.files[-1])
        self.steps, self.stepped_at = self.steps + 1, time.monotonic()

    def close(self) -> None:
        for file in self.files:
            os.close(file.descriptor)

    def new_path(self) -> Path:
        self.names += 1
        return self.directory / str(self.names)

    def create(self) -> File:
        path = self.new_path()
        file = File(path, os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL))
        self.overwrite(file)
        return file

    def overwrite(self, file: File) -> None:
        """Small writes are as likely as large ones. It may append, or leave a hole."""
        offset = random.randrange(min(len(file.content) + 8192, FILE_BYTES_MAX)) if file.content else 0
        length = min(int(FILE_BYTES_MAX ** random.random()), FILE_BYTES_MAX - offset)
        start = random.randrange(len(self.noise) - length)
        piece = self.noise[start : start + length]
        if os.pwrite(file.descriptor, piece, offset) != length:
            raise RuntimeError(f"a write to {file.path} was cut short")
        file.content = b"".join([file.content[:offset].ljust(offset, b"\0"), piece, file.content[offset + length :]])
        self.bytes_written += length

    def check(self, file: File) -> None:
        file.verify()

    def sync(self, file: File) -> None:
        os.fsync(file.descriptor)

    def truncate(self, file: File) -> None:
        file.content = file.content[: random.randint(0, len(file.content))]
        os.ftruncate(file.descriptor, len(file.content))

    def rename(self, file: File) -> None:
        file.path = file.path.rename(self.new_path())

    def delete(self, file: File) -> None:
        file.path.unlink()
        self.renew(file)

    def replace(self, file: File) -> None:
        """Renames another file over it."""
        self.files[0].path = self.files[0].path.rename(file.path)
        self.renew(file)

    def renew(self, nameless: File) -> None:
        """A file must keep its content until it is closed."""
        nameless.verify()
        os.close(nameless.descriptor)
        self.files[self.files.index(nameless)] = self.create()
