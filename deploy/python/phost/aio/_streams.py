"""A stream as asyncio's reader and writer."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Any

from .._channel import Channel
from .._timing import ANSWER_SECONDS
from ._agent import request
from ._reader import Reader
from ._transport import Transport

LIMIT = 64 << 10  # as asyncio's


class StreamWriter(asyncio.StreamWriter):
    """An asyncio.StreamWriter that can also announce flows, flush and abort.

    Only write_eof and close give the far end an end of file. If the writer is
    dropped instead, the far end reads what was written, and then gets an error.
    """

    def __init__(self, transport: Transport) -> None:
        super().__init__(transport, asyncio.Protocol(), None, transport.loop)
        self._stream = transport

    def announce(self, size: int, *, deadline: float | None = None) -> None:
        """Say that the next size bytes are one flow, to schedule it by size.

        The deadline is the seconds left for the flow, for the edf policy.
        """
        self._stream.announce(size, deadline)

    async def drain(self) -> None:
        """Wait until there is room to write more, or raise why no more can be sent."""
        await self._stream.drain()

    async def flush(self) -> None:
        """Wait until the far agent holds all that was written.

        Bytes that arrive meanwhile are kept in memory for the reader.
        """
        await self._stream.flush()

    def abort(self) -> None:
        """Cut the stream short, so that the far end sees an error."""
        self._stream.abort()

    async def wait_closed(self) -> None:
        """After close, wait until this host's agent has all that was written.

        If written bytes are known to be lost and no call has said so, raise the error.
        """
        await self._stream.wait_closed()

    def __del__(self) -> None:
        if not self._stream.is_closing():
            with contextlib.suppress(RuntimeError):  # the loop is closed
                self._stream.loop.call_soon_threadsafe(self._stream.abandon)


async def open_connection(
    host: str,
    port: int,
    *,
    path: str | None = None,
    limit: int = LIMIT,
    tenant: str = "",
    priority: int = 0,
    wait: bool = True,
) -> tuple[asyncio.StreamReader, StreamWriter]:
    """Open a stream, as asyncio.open_connection does.

    It returns once the far listener has the stream. Without wait it saves that
    round trip, and a refusal comes from a later read, drain or flush.
    """
    address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    return await dial(address, path, limit, tenant, priority, wait)


async def dial(
    address: str, path: str | None, limit: int, tenant: str, priority: int, wait: bool
) -> tuple[asyncio.StreamReader, StreamWriter]:
    reader = Reader(limit)
    seconds = None if wait else ANSWER_SECONDS
    channel, answer = await request(path, b"D", seconds, address=address, tenant=tenant, priority=priority, wait=wait)
    return reader, attach(channel, answer, reader)


def attach(channel: Channel, answer: dict[str, Any], reader: Reader) -> StreamWriter:
    return StreamWriter(Transport(channel, answer, reader))
