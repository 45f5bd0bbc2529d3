"""A proxy on 127.0.0.1 that makes a local server seem to be at the end of a slow, long link.

Each direction carries so many bytes a second for all connections together, and they arrive half a
round trip after they were carried. A new connection costs one round trip more. Nothing is lost, and
there is no slow start.
"""

import asyncio
import re
import socket
import threading
import time
from collections import Counter
from collections.abc import Coroutine, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

HOST = "127.0.0.1"
BYTES_A_SECOND = 100_000_000 / 8
ROUND_TRIP_SECONDS = 0.030
CHUNK_BYTES = 64 << 10
# How far a connection may queue ahead, as in a router. It keeps the link busy if the proxy is woken late.
QUEUE_SECONDS = 0.020
# Clients wait for an answer before they ask again, so a request begins a chunk.
REQUEST = re.compile(rb"(GET|HEAD|PUT|POST|DELETE) /")


class Link:
    def __init__(self, loop: asyncio.AbstractEventLoop, server_port: int) -> None:
        self.loop, self.server_port = loop, server_port
        self.port = 0
        # Bytes as `up` and `down`, with HTTP's headers, and requests by their method.
        self.counts: Counter[str] = Counter(dict.fromkeys(["up", "down", "GET", "HEAD", "PUT", "POST", "DELETE"], 0))
        self.busy_until = {"up": 0.0, "down": 0.0}
        self.listener: asyncio.Server | None = None
        self.connections: set[asyncio.Task[None]] = set()

    def plug(self) -> None:
        async def listen() -> None:
            self.listener = await asyncio.start_server(self.accept, HOST, self.port)
            self.port = self.listener.sockets[0].getsockname()[1]

        self.call(listen())

    def unplug(self) -> None:
        """Closes its connections, and refuses new ones."""

        async def close() -> None:
            assert self.listener
            self.listener.close()
            for connection in self.connections:
                connection.cancel()
            await asyncio.gather(*self.connections, return_exceptions=True)

        self.call(close())

    def call(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self.loop).result()

    def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        connection = self.loop.create_task(self.serve(reader, writer))
        self.connections.add(connection)
        connection.add_done_callback(self.connections.remove)

    async def serve(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        with ExitStack() as stack, suppress(OSError):
            stack.callback(to_client.close)
            await asyncio.sleep(ROUND_TRIP_SECONDS)
            from_server, to_server = await asyncio.open_connection(HOST, self.server_port)
            stack.callback(to_server.close)
            await asyncio.gather(self.carry("up", from_client, to_server), self.carry("down", from_server, to_client))

    async def carry(self, direction: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def deliver(chunk: bytes) -> None:
            if not writer.is_closing():
                writer.write(chunk)

        carried = 0.0
        with suppress(OSError):
            while not writer.is_closing() and (chunk := await reader.read(CHUNK_BYTES)):
                self.count(direction, chunk)
                now = self.loop.time()
                carried = self.busy_until[direction] = max(now, self.busy_until[direction]) + len(chunk) / BYTES_A_SECOND
                self.loop.call_at(carried + ROUND_TRIP_SECONDS / 2, deliver, chunk)
                if carried > now + QUEUE_SECONDS:
                    await asyncio.sleep(carried - now - QUEUE_SECONDS)
                await writer.drain()
        await asyncio.sleep(max(carried - self.loop.time(), 0) + ROUND_TRIP_SECONDS / 2)
        writer.close()

    def count(self, direction: str, chunk: bytes) -> None:
        self.counts[direction] += len(chunk)
        if direction == "up" and (request := REQUEST.match(chunk)):
            self.counts[request[1].decode()] += 1


@contextmanager
def links(count: int, server_port: int) -> Iterator[list[Link]]:
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()
    with ExitStack() as stack:
        stack.callback(loop.close)
        stack.callback(thread.join)
        stack.callback(loop.call_soon_threadsafe, loop.stop)
        made = [Link(loop, server_port) for _ in range(count)]
        for link in made:
            link.plug()
            stack.callback(link.unplug)
        yield made


def check() -> str:
    """Says what a link does to plain TCP, by having bytes echoed through one."""

    def echo() -> None:
        with server.accept()[0] as peer:
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while chunk := peer.recv(CHUNK_BYTES):
                peer.sendall(chunk)

    def seconds_to_echo(size: int) -> float:
        start = time.monotonic()
        threading.Thread(target=client.sendall, args=[bytes(size)], daemon=True).start()
        if len(client.recv(size, socket.MSG_WAITALL)) < size:
            raise RuntimeError("the proxy lost bytes")
        return time.monotonic() - start

    with socket.create_server((HOST, 0)) as server, links(1, server.getsockname()[1]) as [link]:
        threading.Thread(target=echo, daemon=True).start()
        with socket.create_connection((HOST, link.port)) as client:
            round_trip = sorted(seconds_to_echo(1) for _ in range(9))[4]
            size = int(2 * BYTES_A_SECOND)
            rate = size / (seconds_to_echo(size) - round_trip)
    return f"Plain TCP through a link has a round trip of {round_trip * 1000:.0f} ms, and carries {rate * 8e-6:.1f} Mbit/s each way."
