"""A listener that starts a task for each stream."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import socket
from typing import Awaitable, Callable, Optional

from .._call_format import check_limit
from .._channel import Channel, port_of
from .._errors import Error, is_shortage
from .._timing import AWAY_SECONDS, HANG_UP_SECONDS, RETRY_SECONDS, after, time_left
from ._agent import expect, request
from ._reader import Reader
from ._streams import LIMIT, StreamWriter, attach

Callback = Callable[[asyncio.StreamReader, StreamWriter], Optional[Awaitable[None]]]


class Server:
    """A service port, whose number is in `port`.

    If the agent restarts, it takes the port again, and fails only if it cannot
    for 15 s. Leaving its `async with` block closes it and waits for the
    callbacks, which an exception in the block cancels first.
    """

    def __init__(self, callback: Callback, path: str | None, limit: int, channel: Channel, port: int) -> None:
        self.port = port
        self._callback = callback
        self._path = path
        self._limit = limit
        self._channel = channel
        self._closed = False
        self._loop = asyncio.get_running_loop()
        self._tasks: set[asyncio.Task[None]] = set()
        self._accepting = self._loop.create_task(self._accept())
        self._accepting.add_done_callback(self._stopped)

    def is_serving(self) -> bool:
        return not self._closed

    def close(self) -> None:
        """Free the port. The streams that were accepted go on."""
        if not self._closed:
            self._closed = True
            with contextlib.suppress(OSError):  # the agent hangs up once the port is free
                self._channel.socket.shutdown(socket.SHUT_WR)
            self._loop.call_later(HANG_UP_SECONDS, self._accepting.cancel)

    async def wait_closed(self) -> None:
        """Wait until the port is free, and every callback has returned."""
        await asyncio.wait([self._accepting])
        if self._tasks:
            await asyncio.wait(self._tasks)

    async def serve_forever(self) -> None:
        """Wait until the server is closed, or raise why it failed. Cancelling this cancels the callbacks too."""
        try:
            await asyncio.wait([self._accepting])
        except asyncio.CancelledError:
            self._cancel()
            raise
        if not self._accepting.cancelled():
            self._accepting.result()

    async def __aenter__(self) -> Server:
        return self

    async def __aexit__(self, failure: object, *_: object) -> None:
        if failure is not None:
            self._cancel()
        self.close()
        await self.wait_closed()

    def _cancel(self) -> None:
        self.close()
        for task in self._tasks:
            task.cancel()

    async def _accept(self) -> None:
        while True:
            try:
                ticket = (await expect(self._channel, b"i", None))["ticket"]
            except Error:
                if not await self._listen_again():
                    return
            else:
                await self._claim(ticket)

    async def _listen_again(self) -> bool:
        """Take the port again, unless the server is closed."""
        give_up = after(AWAY_SECONDS)
        while not self._closed:
            try:
                channel, _ = await request(self._path, b"L", port=self.port)
            except OSError:
                if time_left(give_up) == 0:
                    raise
                await asyncio.sleep(RETRY_SECONDS)
            else:
                self._channel.replace(channel.socket)
                break
        return not self._closed

    async def _claim(self, ticket: str) -> None:
        while not self._closed:
            try:
                channel, answer = await request(self._path, b"A", ticket=ticket)
            except OSError as error:
                if not is_shortage(error) and not isinstance(error, TimeoutError):
                    return  # the stream was lost with its agent
                await asyncio.sleep(RETRY_SECONDS)
                continue
            reader = Reader(self._limit)
            writer = attach(channel, answer, reader)
            if self._closed:
                writer.abort()
            else:
                task = self._loop.create_task(self._run(reader, writer))
                self._tasks.add(task)
                task.add_done_callback(self._tasks.discard)
            return

    async def _run(self, reader: Reader, writer: StreamWriter) -> None:
        try:
            if inspect.isawaitable(result := self._callback(reader, writer)):
                await result
            if writer.is_closing():  # so that a program which ends after wait_closed loses nothing
                with contextlib.suppress(OSError):
                    await writer.wait_closed()
        except Exception as error:
            if not writer.is_closing():
                writer.abort()
            self._report(f"the callback for a phost stream from {writer.get_extra_info('peername')} failed", error)
        except BaseException:
            writer.abort()
            raise

    def _stopped(self, accepting: asyncio.Task[None]) -> None:
        self._closed = True
        self._channel.close()
        if not accepting.cancelled() and (error := accepting.exception()):
            self._report(f"the phost server on port {self.port} has stopped", error)

    def _report(self, message: str, error: BaseException) -> None:
        self._loop.call_exception_handler({"message": message, "exception": error})


async def start_server(callback: Callback, port: int, *, path: str | None = None, limit: int = LIMIT) -> Server:
    """Accept streams to a service port, or with 0 to any free one, as asyncio.start_server does.

    The callback gets each stream's reader and writer. If it raises an exception
    before it has closed the stream, or is cancelled, the stream is cut short.
    """
    check_limit("limit", limit, 1)
    channel, answer = await request(path, b"L", port=port)
    return Server(callback, path, limit, channel, port_of(answer))
