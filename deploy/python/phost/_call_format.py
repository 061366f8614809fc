"""The messages of a call, with no I/O. docs/calls.md gives their format."""

from __future__ import annotations

import enum
import logging
import math
import struct
from typing import Callable, Iterator, NamedTuple, Union

from ._channel import CHUNK
from ._errors import Code, Error
from ._timing import after, time_left

Bytes = Union[bytes, bytearray, memoryview]

REQUEST = b"phq"
REPLY = b"phr"
START_SIZE = 4  # the magic and the version
FIELDS = struct.Struct(">QQ")  # microseconds left or a status, and the body's size
MAX_BODY = 64 << 20
MAX_CALLS = 256
STALL_SECONDS = 60.0  # for which a caller may send nothing of its request, or take nothing of its reply

_VERSION = 1
_MAX_TEXT = 4 << 10

log = logging.getLogger("phost")


class RemoteError(Exception):
    """The server's handler failed. A handler raises it to give its caller a text."""


class TooLargeError(ValueError):
    """A request was over the server's max_request, or a reply over the caller's max_reply."""


class Request:
    """What a handler gets: the request's bytes in `data`, and the caller's address in `peer`."""

    def __init__(
        self, data: bytes, peer: str, until: float | None = None, gone: Callable[[], bool] = lambda: False
    ) -> None:
        self.data = data
        self.peer = peer
        self._until = until
        self._gone = gone

    def time_left(self) -> float | None:
        """Return the seconds until the caller's timeout, or None if it has none."""
        return time_left(self._until)

    def cancelled(self) -> bool:
        """Tell whether the time is up, the caller has gone, or the server is stopping at once."""
        return self.time_left() == 0 or self._gone()


class _Status(enum.IntEnum):
    OK = 0
    FAILED = 1
    TOO_LARGE = 2
    VERSION = 3


class Message(NamedTuple):
    magic: bytes
    value: int
    body: memoryview

    @property
    def size(self) -> int:
        return START_SIZE + FIELDS.size + len(self.body)

    def pieces(self) -> Iterator[Bytes]:
        """Yield what to write. The header shares a write, and so a packet, with the body."""
        yield self.magic + bytes([_VERSION]) + FIELDS.pack(self.value, len(self.body)) + self.body[:CHUNK]
        for start in range(CHUNK, len(self.body), CHUNK):
            yield self.body[start:][:CHUNK]


class Refusal(Exception):
    """A request is not to be read, and gets this reply."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.reply = _failure(status, text)


def as_body(data: Bytes) -> memoryview:
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def check_limit(name: str, limit: int, least: int) -> None:
    if limit < least:
        raise ValueError(f"{name} is {limit}, and must be at least {least}")


def request_message(body: memoryview, until: float | None) -> Message:
    left = time_left(until)
    return Message(REQUEST, 0 if left is None else max(math.ceil(left * 1e6), 1), body)


def check_request_start(start: bytes) -> None:
    if start[:-1] != REQUEST:
        raise _not_a_call()
    if start[-1] != _VERSION:
        raise Refusal(_Status.VERSION, f"the server speaks version {_VERSION}")


def parse_request(fields: bytes, limit: int) -> tuple[float | None, int]:
    """Return when the caller gives up, and the body's size."""
    microseconds, size = FIELDS.unpack(fields)
    if size > limit:
        raise Refusal(_Status.TOO_LARGE, f"the request has {size} bytes, and the server's limit is {limit}")
    return after(microseconds / 1e6 if microseconds else None), size


def reply_message(result: Bytes) -> Message:
    return Message(REPLY, _Status.OK, as_body(result))


def failure_message(error: Exception, request: Request) -> Message:
    """Return the reply of a handler that raised. Only a RemoteError's text is meant for callers."""
    if isinstance(error, RemoteError):
        return _failure(_Status.FAILED, str(error))
    log.error("the handler of a call from %s failed", request.peer, exc_info=error)
    return _failure(_Status.FAILED, f"the handler raised {type(error).__name__}")


def check_reply_start(start: bytes) -> None:
    if start[:-1] != REPLY:
        raise _not_a_call()
    if start[-1] != _VERSION:
        raise _other_version()


def parse_reply(fields: bytes, limit: int) -> tuple[int, int]:
    """Return the status, and how many bytes to read."""
    status, size = FIELDS.unpack(fields)
    if status != _Status.OK:
        return status, min(size, _MAX_TEXT)
    if size > limit:
        raise TooLargeError(f"the reply has {size} bytes, and the caller's limit is {limit}")
    return status, size


def reply_result(status: int, body: bytes) -> bytes:
    """Return a reply's body, or raise the failure that it tells of."""
    if status == _Status.OK:
        return body
    if status == _Status.VERSION:
        raise _other_version()
    kind = TooLargeError if status == _Status.TOO_LARGE else RemoteError
    raise kind(body.decode(errors="replace"))


def truncated() -> Error:
    return Error("the far program closed the stream before its message was whole", Code.PROTOCOL)


def _failure(status: int, text: str) -> Message:
    whole_characters = text.encode(errors="replace")[:_MAX_TEXT].decode(errors="ignore")
    return Message(REPLY, status, memoryview(whole_characters.encode()))


def _not_a_call() -> Error:
    return Error("the far program does not speak the format of calls", Code.PROTOCOL)


def _other_version() -> Error:
    return Error("the far program uses another version of the format of calls", Code.VERSION)
