"""A call on a stream that blocks."""

from __future__ import annotations

import contextlib

from . import _call_format as fmt
from ._errors import Code, Error, timeout_error
from ._stream import Stream
from ._timing import time_left


class Messages:
    """Reads and writes a call's messages by a time, allowing each step at most `stall` seconds."""

    def __init__(self, stream: Stream, until: float | None, stall: float | None = None) -> None:
        self.until = until
        self._stream = stream
        self._stall = stall

    def read(self, size: int) -> bytes:
        pieces = []
        while size:
            self._set_timeout()
            if not (piece := self._stream.recv(size)):
                raise fmt.truncated()
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def write(self, message: fmt.Message, deadline: float | None = None) -> None:
        self._set_timeout()
        self._stream.announce(message.size, deadline=deadline)
        for piece in message.pieces():
            self._set_timeout()
            self._stream.sendall(piece)

    def _set_timeout(self) -> None:
        left = time_left(self.until)
        if left == 0:
            raise timeout_error()
        self._stream.timeout = min((limit for limit in (left, self._stall) if limit is not None), default=None)


def exchange(stream: Stream, body: memoryview, until: float | None, max_reply: int, deadline: float | None) -> bytes:
    """Make a call, and close its stream.

    This direction stays open meanwhile, because the server takes its end for cancellation.
    """
    messages = Messages(stream, until)
    try:
        try:
            messages.write(fmt.request_message(body, until), deadline)
        except Error as error:
            if error.code != Code.CLOSED:  # as by a server that refuses, and whose reply says why
                raise
        fmt.check_reply_start(messages.read(fmt.START_SIZE))
        status, size = fmt.parse_reply(messages.read(fmt.FIELDS.size), max_reply)
        reply = fmt.reply_result(status, messages.read(size))
        with contextlib.suppress(OSError, ValueError):  # nothing can spoil a whole reply
            stream.close()
        return reply
    except Error:
        if time_left(until) == 0:  # the server's timer was quicker
            raise timeout_error() from None
        raise
    finally:
        stream.abort()
