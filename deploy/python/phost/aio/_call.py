"""Calls and their server for asyncio."""

from __future__ import annotations

import asyncio
import contextlib
from typing import Awaitable, Callable, Iterator, TypeVar

from .. import _call_format as fmt
from .._errors import Code, Error, timeout_error
from .._timing import after, time_left
from ._server import Server, start_server
from ._streams import LIMIT, StreamWriter, dial

Handler = Callable[[fmt.Request], Awaitable[fmt.Bytes]]
_T = TypeVar("_T")


async def call(
    address: str,
    data: fmt.Bytes,
    *,
    path: str | None = None,
    timeout: float | None = None,
    max_reply: int = fmt.MAX_BODY,
    tenant: str = "",
    priority: int = 0,
    deadline: float | None = None,
) -> bytes:
    """Send a request to "host:port" and return its reply, as phost.Client.call does.

    Cancelling it cancels the handler. The handler learns how much time is
    left only from this timeout, and not from asyncio's own.
    """
    body, until = fmt.as_body(data), after(timeout)
    fmt.check_limit("max_reply", max_reply, 0)

    async def exchange() -> bytes:
        reader, writer = await dial(address, path, LIMIT, tenant, priority, wait=False)
        try:
            return await _Messages(reader, writer).call(fmt.request_message(body, until), max_reply, deadline)
        finally:
            writer.abort()

    try:
        return await asyncio.wait_for(exchange(), timeout)
    except (Error, asyncio.TimeoutError) as error:
        if isinstance(error, Error) and time_left(until) != 0:  # or else the server's timer was quicker
            raise
        raise timeout_error() from None


async def start_call_server(
    handler: Handler,
    port: int,
    *,
    path: str | None = None,
    max_request: int = fmt.MAX_BODY,
    max_calls: int = fmt.MAX_CALLS,
) -> Server:
    """Answer calls on a service port, as phost.serve does, with a task for each.

    The task is cancelled at the caller's timeout, and when the caller goes.
    """
    fmt.check_limit("max_request", max_request, 0)
    fmt.check_limit("max_calls", max_calls, 1)
    slots = asyncio.Semaphore(max_calls)

    async def callback(reader: asyncio.StreamReader, writer: StreamWriter) -> None:
        try:
            await _Answer(reader, writer).run(handler, max_request, slots)
        except OSError:  # the caller has gone, or is none
            writer.abort()

    return await start_server(callback, port, path=path)


class _Messages:
    """Reads and writes a call's messages."""

    def __init__(self, reader: asyncio.StreamReader, writer: StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    async def call(self, request: fmt.Message, max_reply: int, deadline: float | None) -> bytes:
        try:
            await self._write(request, deadline)
        except Error as error:
            if error.code != Code.CLOSED:  # as by a server that refuses, and whose reply says why
                raise
        fmt.check_reply_start(await self._read(fmt.START_SIZE))
        status, size = fmt.parse_reply(await self._read(fmt.FIELDS.size), max_reply)
        reply = fmt.reply_result(status, await self._read(size))
        self._writer.close()
        return reply

    async def _read(self, size: int) -> bytes:
        pieces = []
        while size:
            if not (piece := await self._step(self._reader.read(size))):
                raise fmt.truncated()
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    async def _write(self, message: fmt.Message, deadline: float | None = None) -> None:
        self._writer.announce(message.size, deadline=deadline)
        for piece in message.pieces():
            self._writer.write(piece)
            await self._step(self._writer.drain())

    def _step(self, step: Awaitable[_T]) -> Awaitable[_T]:
        """Wait for the far end to make some progress."""
        return step


class _Answer(_Messages):
    """The server's side of one call. To give the call up, it cancels its task."""

    def __init__(self, reader: asyncio.StreamReader, writer: StreamWriter) -> None:
        super().__init__(reader, writer)
        self._loop = asyncio.get_running_loop()
        self._task = asyncio.current_task()
        self._given_up = False

    async def run(self, handler: Handler, max_request: int, slots: asyncio.Semaphore) -> None:
        try:
            fmt.check_request_start(await self._read(fmt.START_SIZE))
            until, size = fmt.parse_request(await self._read(fmt.FIELDS.size), max_request)
        except fmt.Refusal as refusal:
            await self._reply(refusal.reply)
            return
        with self._limit(time_left(until)):
            async with slots:
                request = fmt.Request(await self._read(size), self._writer._stream.peer, until, lambda: self._given_up)
                await self._reply(await self._handle(handler, request))

    async def _handle(self, handler: Handler, request: fmt.Request) -> fmt.Message:
        watching = self._loop.create_task(self._watch())
        try:
            await asyncio.sleep(0)  # the caller may have gone while the call waited its turn
            return fmt.reply_message(await handler(request))
        except asyncio.CancelledError:
            self._given_up = True
            raise
        except Exception as error:
            return fmt.failure_message(error, request)
        finally:
            watching.cancel()

    async def _watch(self) -> None:
        """A caller sends nothing after its request, so any news means that it has gone."""
        with contextlib.suppress(OSError):
            await self._reader.read(1)
        self._give_up()

    async def _reply(self, reply: fmt.Message) -> None:
        await self._write(reply)
        self._writer.close()
        await self._step(self._writer.wait_closed())

    async def _step(self, step: Awaitable[_T]) -> _T:
        with self._limit(fmt.STALL_SECONDS):
            return await step

    @contextlib.contextmanager
    def _limit(self, seconds: float | None) -> Iterator[None]:
        timer = None if seconds is None else self._loop.call_later(seconds, self._give_up)
        try:
            yield
        finally:
            if timer:
                timer.cancel()

    def _give_up(self) -> None:
        if self._task and not self._given_up:  # a second cancellation would cut the handler's clean-up short
            self._given_up = True
            self._task.cancel()
