"""The frames of the local protocol."""

from __future__ import annotations

import contextlib
import json
import select
import socket
import struct
from typing import Any

from ._errors import AgentGone, Error, NoAgentError, agent_error, closed_error, timeout_error
from ._forks import Copies, locked
from ._timing import HANG_UP_SECONDS, after, time_left

HEADER = struct.Struct(">cI")
MAX_FRAME = 1 << 20
CHUNK = 256 << 10


class Channel:
    """One connection to the agent, in frames."""

    def __init__(self, connection: socket.socket, read_ahead: bool) -> None:
        self.socket = connection
        self.closed = False
        self.shared = False  # it has been through a fork
        self.others_may_read = False  # and this process has not read since
        self._copies: Copies | None = None
        self._read_ahead = read_ahead
        self._buffer = bytearray()

    def share(self) -> None:
        """Prepare for a fork."""
        if not self.closed:
            self.shared = self.others_may_read = True
            self._copies = self._copies or Copies()

    def let_go(self) -> bool:
        """Stop counting as a holder, and tell whether this was the last."""
        copies, self._copies = self._copies, None
        last = copies.release() if copies else not self.shared
        self.others_may_read = not last
        return last

    def replace(self, connection: socket.socket) -> None:
        """Go on with another connection."""
        old, self.socket = self.socket, connection
        old.close()
        self._buffer.clear()
        if self.closed:
            connection.close()

    def make_room(self) -> None:
        """Have a full socket take one more small frame."""
        option = socket.SOL_SOCKET, socket.SO_SNDBUF
        with contextlib.suppress(OSError):  # Linux doubles what it is given
            self.socket.setsockopt(*option, self.socket.getsockopt(*option))

    def send(
        self, kind: bytes, payload: bytes | memoryview, until: float | None
    ) -> None:
        frame = memoryview(HEADER.pack(kind, len(payload)) + payload)
        if not self.shared or self.closed:
            self._send(frame, until)
            return
        with locked(self.socket, until):
            self._send(frame, until)

    def _send(self, rest: memoryview, until: float | None) -> None:
        while rest:
            try:
                sent = self.socket.send(rest, socket.MSG_NOSIGNAL)
                rest = rest[sent:]
            except BlockingIOError:
                self.poll(select.POLLOUT, until)
            except OSError:
                raise self._gone() from None

    def peek(self, wanted: bytes) -> bytes:
        """Return the next frame's payload if it is of a kind, and leave it."""
        data = bytes(self._buffer)
        with contextlib.suppress(OSError):
            data += self.socket.recv(4096, socket.MSG_PEEK)
        if len(data) < HEADER.size:
            return b""
        kind, size = HEADER.unpack_from(data)
        payload = data[HEADER.size:][:size]
        return payload if kind == wanted and len(payload) == size else b""

    def receive(self, until: float | None) -> tuple[bytes, bytes]:
        """Return the next frame. A timeout loses nothing."""
        self.others_may_read = False
        self._fill(HEADER.size, until)
        kind, size = HEADER.unpack_from(self._buffer)
        if size > MAX_FRAME:
            raise NoAgentError("what answers on the socket is no phost agent")
        start, end = HEADER.size, HEADER.size + size
        self._fill(end, until)
        payload = bytes(self._buffer[start:end])
        del self._buffer[:end]
        return kind, payload

    def expect(self, wanted: bytes, until: float | None) -> dict[str, Any]:
        """Return the fields of the next frame of a kind, or raise an error."""
        while True:
            kind, payload = self.receive(until)
            if kind == wanted:
                return decode(payload)
            if kind == b"e":
                raise agent_error(decode(payload))

    def close(self, everywhere: bool = True) -> None:
        """Close this process's copy, and perhaps the connection itself."""
        self.closed = True
        self.let_go()
        if everywhere:
            with contextlib.suppress(OSError):  # wakes the threads that wait
                self.socket.shutdown(socket.SHUT_RDWR)
        self.socket.close()

    def await_hang_up(self) -> None:
        """Say that nothing more comes, and wait for the agent to hang up."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)
            self.poll(select.POLLHUP, after(HANG_UP_SECONDS))

    def hung_up(self, until: float = 0) -> bool:
        with contextlib.suppress(TimeoutError):
            self.poll(select.POLLHUP, until)
            return True
        return False

    def _fill(self, size: int, until: float | None) -> None:
        while (missing := size - len(self._buffer)) > 0:
            try:
                data = self.socket.recv(
                    CHUNK if self._read_ahead else missing
                )
            except BlockingIOError:
                self.poll(select.POLLIN, until)
                continue
            except OSError:
                data = b""
            if not data:
                raise self._gone()
            self._buffer += data

    def poll(self, event: int, until: float | None) -> None:
        """Wait for an event, and look each second whether this copy closed."""
        while (descriptor := self.socket.fileno()) >= 0:
            poller, left = select.poll(), time_left(until)
            poller.register(descriptor, event)
            if poller.poll(1000 if left is None else min(left, 1) * 1000):
                return
            if time_left(until) == 0:
                raise timeout_error()
        raise self._gone()

    def _gone(self) -> Error:
        if self.closed:
            return closed_error()
        return AgentGone()


def encode(**fields: object) -> bytes:
    return json.dumps(fields).encode()


def decode(payload: bytes) -> dict[str, Any]:
    return dict(json.loads(payload or b"{}"))


def announcement(size: int, deadline: float | None) -> bytes:
    """Return the payload that announces a flow."""
    if not 0 <= size < 1 << 59:
        raise ValueError(f"{size} is not a size")
    if deadline is None:
        return encode(size=size)
    return encode(size=size, deadline_us=max(round(deadline * 1e6), 1))


def peer_of(answer: dict[str, Any]) -> str:
    """Return the far end's address, from the answer to a dial or an accept."""
    if "port" in answer:
        return f"{answer['address'].rpartition(':')[0]}:{answer['port']}"
    return str(answer["address"])


def port_of(answer: dict[str, Any]) -> int:
    """Return the port, from the answer to a listen."""
    return int(answer["local"].rpartition(":")[2])
