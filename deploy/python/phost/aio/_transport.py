"""One stream's frames, driven by the event loop."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from typing import Any, Callable

from .._channel import CHUNK, HEADER, Channel, announcement, decode, peer_of
from .._errors import AgentGone, Error, agent_error, closed_error, repeated
from ._reader import Reader

_HIGH_WATER = 64 << 10
_FRAMES_PER_TURN = 16  # before other streams get theirs


class Transport(asyncio.Transport):
    """Feeds a Reader, and buffers writes. Each direction fails by itself, as in the local protocol."""

    def __init__(self, channel: Channel, answer: dict[str, Any], reader: Reader) -> None:
        self.peer = peer_of(answer)
        super().__init__({"peername": _split(self.peer), "sockname": _split(answer["local"])})
        self.loop = asyncio.get_running_loop()
        self._channel = channel
        self._descriptor = channel.socket.fileno()
        self._revision: int = answer.get("revision", 0)
        self._news = asyncio.Event()  # for the tasks in _until
        self._closing = False

        self._reader = reader
        self._paused = False
        self._receiving = False
        self._read_ended = False  # whole or not
        self._hung_up = False  # the agent

        self._unsent = bytearray()  # frames
        self._low, self._high = _HIGH_WATER // 4, _HIGH_WATER
        self._announced = 0  # bytes still to write
        self._written = 0
        self._flushed = 0  # bytes that the far agent is known to hold
        self._flushes_asked = 0
        self._flushes_done = 0
        self._flushing = 0  # tasks
        self._write_ended = False
        self._write_error: Error | None = None
        self._loss: Exception | None = None  # of written bytes, until a call has raised it

        reader.set_transport(self)
        self._update_receiving()

    def pause_reading(self) -> None:
        self._paused = True
        self._update_receiving()

    def resume_reading(self) -> None:
        self._paused = False
        self._update_receiving()

    def is_reading(self) -> bool:
        return not self._paused and not self._closing

    def _update_receiving(self) -> None:
        # A flush's answer, and news of a loss, come behind the bytes that are unread.
        wanted = not self._paused or self._flushing > 0 or self._closing
        wanted = wanted and not self._hung_up and not self._channel.closed
        if wanted and not self._receiving:
            self.loop.add_reader(self._descriptor, self._receive)
            self.loop.call_soon(self._receive)  # the channel may have read ahead
        elif self._receiving and not wanted:
            self.loop.remove_reader(self._descriptor)
        self._receiving = wanted

    def _receive(self) -> None:
        """Handle every frame that has come, since those that were read ahead leave the socket unreadable."""
        for _ in range(_FRAMES_PER_TURN):
            if not self._receiving or not self._receive_frame():
                return
        self.loop.call_soon(self._receive)

    def _receive_frame(self) -> bool:
        """Handle one frame, and tell whether there was one."""
        try:
            kind, payload = self._channel.receive(0)
        except Error as gone:
            self._hung_up = True
            self._update_receiving()
            self._fail(gone, None)
            return False
        except TimeoutError:
            return False
        if kind == b"d" and not self._read_ended:
            self._reader.feed_data(payload)
        elif kind == b"z" and not self._read_ended:
            self._read_ended = True
            self._reader.feed_eof()
        elif kind == b"f":
            self._flushes_done += 1
            self._news.set()
        elif kind == b"e":
            fields = decode(payload)
            self._fail(agent_error(fields), fields.get("side"))
        return True

    def _fail(self, error: Error, side: str | None) -> None:
        """A failed read fails the whole stream, but a failed write leaves the rest to read."""
        if side != "write":
            self._end_read(error)
        self._write_error = self._write_error or error
        if self._loses_bytes(error, side):
            self._loss = self._loss or error
        self._news.set()

    def _loses_bytes(self, error: Error, side: str | None) -> bool:
        if side == "write":
            return self._written > 0
        if side == "read" and self._revision:  # such an agent tells of a loss unasked
            return False
        return self._written > self._flushed

    def _end_read(self, error: Error) -> None:
        if not self._read_ended:
            self._read_ended = True
            self._reader.fail(error)

    def announce(self, size: int, deadline: float | None) -> None:
        payload = announcement(size, deadline)
        self._check_finished()
        if self._may_write():
            self._announced = size
            self._queue(b"n", payload)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        view = memoryview(data)
        if not view.nbytes:
            return
        view = view.cast("B")
        self._announced = max(self._announced - len(view), 0)
        if not self._may_write():
            self._loss = self._loss or self._write_error or closed_error()
            return
        self._written += len(view)
        for start in range(0, len(view), CHUNK):
            self._queue(b"d", view[start:][:CHUNK])

    def can_write_eof(self) -> bool:
        return True

    def write_eof(self) -> None:
        if not self._write_ended and self._may_write():
            self._check_finished()
            self._write_ended = True
            self._queue(b"z", b"")

    def get_write_buffer_size(self) -> int:
        return len(self._unsent)

    def get_write_buffer_limits(self) -> tuple[int, int]:
        return self._low, self._high

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None:
        if high is None:
            high = _HIGH_WATER if low is None else 4 * low
        if low is None:
            low = high // 4
        if not 0 <= low <= high:
            raise ValueError(f"the limits must be 0 <= low ({low}) <= high ({high})")
        self._low, self._high = low, high
        self._news.set()

    async def drain(self) -> None:
        # The agent discards writes after a failure, so a task that only writes might never wait.
        self._receive()
        if len(self._unsent) > self._high:
            await self._until(lambda: len(self._unsent) <= self._low or self._write_error is not None)
        if self._write_error:
            raise self._report(self._write_error)

    async def flush(self) -> None:
        written, asked = self._written, self._flushes_asked + 1
        if self._closing:
            raise closed_error()
        self._flushes_asked = asked
        self._flushing += 1
        try:
            self._update_receiving()
            self._queue(b"f", b"")
            await self._until(lambda: self._flushes_done >= asked or self._write_error is not None)
        finally:
            self._flushing -= 1
            self._update_receiving()
        if self._write_error and self._flushes_done < asked:
            raise self._report(self._write_error)
        self._flushed = max(self._flushed, written)

    def _may_write(self) -> bool:
        if self._write_ended:
            raise RuntimeError("the stream was closed for writing")
        return not self._closing and not self._write_error

    def _check_finished(self) -> None:
        if self._announced and not self._write_error:
            raise ValueError(f"{self._announced} announced bytes have not been written")

    def _report(self, error: Error) -> Error:
        self._write_error, self._loss = repeated(error), None
        self._flushed = self._written = 0  # so that later news of the failure is no new loss
        return error

    def _queue(self, kind: bytes, payload: bytes | memoryview) -> None:
        idle = not self._unsent
        self._unsent += HEADER.pack(kind, len(payload))
        self._unsent += payload
        if idle:
            self._send()
            if self._unsent:
                self.loop.add_writer(self._descriptor, self._resume_sending)

    def _send(self) -> None:
        try:
            del self._unsent[:self._channel.socket.send(self._unsent, socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            pass
        except OSError:
            self._unsent.clear()
            while not self._hung_up and self._receive_frame():  # the agent may have said why
                pass
            self._fail(AgentGone(), None)

    def _resume_sending(self) -> None:
        self._send()
        if len(self._unsent) <= self._low:
            self._news.set()
        if not self._unsent:
            self.loop.remove_writer(self._descriptor)
            if self._closing:
                self._disconnect()

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        if self._closing:
            return
        self._receive()  # news of a loss may be waiting
        try:
            self._check_finished()
        except ValueError as unfinished:
            self.abort()
            self._loss = unfinished
            return
        self._queue(b"c", b"")
        self.abandon()

    def abandon(self) -> None:
        """Hand the agent what was written, and hang up. Without an end, the far program then gets an error."""
        self._closing = True
        self._end_read(closed_error())
        if self._unsent:
            self._update_receiving()
        else:
            self._disconnect()

    def abort(self) -> None:
        if self._channel.closed:
            return
        if self._revision and not self._unsent:  # or half a frame may have gone
            self._channel.make_room()
            with contextlib.suppress(OSError):
                self._channel.send(b"x", b"", 0)
        self._unsent.clear()
        self._loss = None
        self._write_error = self._write_error or closed_error()
        self.abandon()

    def _disconnect(self) -> None:
        if self._channel.closed:
            return
        if self._channel.socket.fileno() >= 0:  # or it was collected with its writer, and the number may be reused
            self.loop.remove_reader(self._descriptor)
            self.loop.remove_writer(self._descriptor)
        self._receiving = False
        self._channel.close()
        self._write_error = self._write_error or closed_error()
        self._news.set()

    async def wait_closed(self) -> None:
        await self._until(lambda: self._channel.closed)
        loss, self._loss = self._loss, None
        if loss:
            raise loss

    async def _until(self, done: Callable[[], bool]) -> None:
        while not done():
            self._news.clear()
            await self._news.wait()


def _split(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
