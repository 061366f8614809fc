# Code generated from the package phost by scripts/release/single_file.py. DO NOT EDIT.
"""The client of phost in one file. It has all of the package but phost.aio. See docs/python.md."""

from __future__ import annotations

import contextlib
import enum
import errno
import fcntl
import json
import logging
import math
import os
import queue
import select
import socket
import struct
import threading
import time
import weakref
from typing import Any, Callable, ContextManager, Iterator, NamedTuple, Protocol, Union


# _errors.py

class Code(enum.IntEnum):
    """Why a stream or a request failed. Later agents may add codes."""

    NO_LISTENER = 1
    NO_ANSWER = 2
    PEER_LOST = 3
    PEER_RESTARTED = 4
    ABORTED = 5
    CLOSED = 6
    FORGOTTEN = 7
    SHUTDOWN = 8
    PROTOCOL = 9
    PORT_IN_USE = 10
    DENIED = 11
    LIMIT_AGENT = 12
    LIMIT_PEER = 13
    LIMIT_CLIENT = 14
    VERSION = 15
    KEY = 16
    UNREACHABLE = 17
    FIREWALL = 18


_ERRNOS: dict[int, int] = {
    Code.NO_LISTENER: errno.ECONNREFUSED,
    Code.NO_ANSWER: errno.ETIMEDOUT,
    Code.PEER_LOST: errno.ETIMEDOUT,
    Code.CLOSED: errno.EPIPE,
    Code.PROTOCOL: errno.EPROTO,
    Code.PORT_IN_USE: errno.EADDRINUSE,
    Code.DENIED: errno.EACCES,
    Code.LIMIT_AGENT: errno.ECONNREFUSED,
    Code.LIMIT_PEER: errno.ECONNREFUSED,
    Code.LIMIT_CLIENT: errno.ECONNREFUSED,
    Code.VERSION: errno.EPROTO,
    Code.KEY: errno.EACCES,
    Code.UNREACHABLE: errno.ENETUNREACH,
    Code.FIREWALL: errno.ETIMEDOUT,
}


class Error(ConnectionError):
    """A failure. Its code is a Code, or 0 if the agent gave none.

    Its errno is what a TCP socket would give, and it is also of the built-in
    class for that number, such as ConnectionRefusedError.
    """

    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code
        self.errno = _ERRNOS.get(code, errno.ECONNRESET)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self.args, {**vars(self), "errno": self.errno}


class NoAgentError(Error):
    """No agent answers on the socket, or it went away."""


class _Refused(Error, ConnectionRefusedError):
    pass


class _Reset(Error, ConnectionResetError):
    pass


class _BrokenPipe(Error, BrokenPipeError):
    pass


class _Silent(Error, TimeoutError):
    pass


class _Denied(Error, PermissionError):
    pass


class AgentGone(NoAgentError, ConnectionResetError):
    def __init__(self, message: str = "the agent stopped, so the stream was cut short") -> None:
        super().__init__(message)


class AgentMissing(NoAgentError, ConnectionRefusedError):
    def __init__(self, message: str) -> None:
        super().__init__(message)
        self.errno = errno.ECONNREFUSED


_CLASSES: dict[int, type[Error]] = {
    errno.ECONNREFUSED: _Refused,
    errno.ECONNRESET: _Reset,
    errno.EPIPE: _BrokenPipe,
    errno.ETIMEDOUT: _Silent,
    errno.EACCES: _Denied,
}


def agent_error(fields: dict[str, Any]) -> Error:
    code = fields.get("code", 0)
    kind = _CLASSES.get(_ERRNOS.get(code, errno.ECONNRESET), Error)
    return kind(fields.get("message", "unknown error"), code)


def closed_error() -> Error:
    error = Error("closed by this program")
    error.errno = errno.EBADF
    return error


def timeout_error() -> TimeoutError:
    error = TimeoutError("timed out")
    error.errno = errno.ETIMEDOUT
    return error


def repeated(error: Error) -> Error:
    """Return what to raise the next time.

    Like a socket's, a failure is a TimeoutError only once, so that a loop
    which retries after each timeout ends.
    """
    return Error(str(error), error.code) if isinstance(error, TimeoutError) else error


def is_shortage(error: OSError) -> bool:
    """Tell whether an accept failed for want of something that other streams free."""
    if isinstance(error, Error):
        return error.code in (Code.LIMIT_AGENT, Code.LIMIT_CLIENT)
    return error.errno in (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


# _timing.py

ANSWER_SECONDS = 15.0  # a dial may wait for a name to resolve
HANG_UP_SECONDS = 2.0
GRACE_SECONDS = 0.05  # for the agent to answer a call whose time is up
AWAY_SECONDS = 15.0  # how long a listener waits for its agent to come back
RETRY_SECONDS = 0.02
_FOR_EVER_SECONDS = 1e9  # locks take no timeout that is much longer


def within(seconds: float | None, most: float) -> float:
    """Return when to give up on the agent, which gets a moment at least."""
    wait = most if seconds is None else min(seconds, most)
    return time.monotonic() + max(wait, GRACE_SECONDS)


def pause(until: float | None, seconds: float = RETRY_SECONDS) -> None:
    left = time_left(until)
    if left == 0:
        raise timeout_error()
    time.sleep(seconds if left is None else min(seconds, left))


def after(seconds: float | None) -> float | None:
    return None if seconds is None or seconds > _FOR_EVER_SECONDS else time.monotonic() + seconds


def time_left(until: float | None) -> float | None:
    return None if until is None else max(until - time.monotonic(), 0)


@contextlib.contextmanager
def held(lock: threading.Lock, until: float | None) -> Iterator[None]:
    left = time_left(until)
    if not lock.acquire(timeout=-1 if left is None else left):
        raise timeout_error()
    try:
        yield
    finally:
        lock.release()


# _forks.py

_DESCRIPTOR = struct.Struct("i")


class Copies:
    """Tells the last of the processes that hold something that it is.

    Each holds one end of a socket pair, which the kernel closes even if it
    exits or runs another program. The other end then reads an end of file.
    """

    def __init__(self) -> None:
        self._held, self._watch = socket.socketpair()

    def release(self) -> bool:
        self._held.close()
        with self._watch, contextlib.suppress(BlockingIOError):
            return not self._watch.recv(1, socket.MSG_DONTWAIT)
        return False


class Slot:
    """Holds a socket for forked processes, as a message that nobody takes."""

    def __init__(self, first: socket.socket) -> None:
        self.reader, self._writer = socket.socketpair(type=socket.SOCK_DGRAM)
        self._send(first)

    def get(self) -> socket.socket:
        room = socket.CMSG_SPACE(_DESCRIPTOR.size)
        flags = socket.MSG_PEEK | socket.MSG_CMSG_CLOEXEC
        control = self.reader.recvmsg(1, room, flags)[1]
        if not control:
            raise OSError(errno.EMFILE, os.strerror(errno.EMFILE))
        copy = socket.socket(fileno=_DESCRIPTOR.unpack(control[0][2])[0])
        copy.setblocking(False)
        return copy

    def put(self, connection: socket.socket) -> None:
        self._send(connection)
        self.reader.recv(1)

    def close(self) -> None:
        self.reader.close()
        self._writer.close()

    def _send(self, connection: socket.socket) -> None:
        rights = _DESCRIPTOR.pack(connection.fileno())
        self._writer.sendmsg(
            [b"s"], [(socket.SOL_SOCKET, socket.SCM_RIGHTS, rights)]
        )


class _Shared(Protocol):
    def _share(self) -> None:
        """Prepare for a fork."""

    def _reset(self) -> None:
        """Start anew in the child, which has none of the other threads."""


class _Forks:
    """Prepares what is open for a fork, and gives the child its own locks."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._open: weakref.WeakSet[_Shared]
        self._open = weakref.WeakSet()
        os.register_at_fork(
            before=self._before,
            after_in_parent=lambda: self._lock.release(),
            after_in_child=self._in_child,
        )

    def track(self, item: _Shared) -> None:
        with self._lock:
            self._open.add(item)

    def _before(self) -> None:
        self._lock.acquire()
        for item in list(self._open):
            # Out of descriptors, no copy will know that it is the last.
            with contextlib.suppress(OSError):
                item._share()

    def _in_child(self) -> None:
        self._lock = threading.RLock()
        for item in list(self._open):
            item._reset()


forks = _Forks()


@contextlib.contextmanager
def locked(shared: socket.socket, until: float | None) -> Iterator[None]:
    """Keep other processes out. The kernel frees the lock of one that dies."""
    while True:
        if shared.fileno() < 0:
            raise closed_error()
        with contextlib.suppress(BlockingIOError):
            fcntl.lockf(shared, fcntl.LOCK_EX | fcntl.LOCK_NB)
            break
        pause(until, 0.0005)
    try:
        yield
    finally:
        with contextlib.suppress(OSError, ValueError):  # closed meanwhile
            fcntl.lockf(shared, fcntl.LOCK_UN)


# _channel.py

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


# _call_format.py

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


# _agent.py

_PROTOCOL_VERSION = 1


def request(path: str | None, kind: bytes, until: float | None, **fields: object) -> tuple[Channel, dict[str, Any]]:
    """Make a request on a new connection, and return that with the answer."""
    channel = ask(path, kind, until, **fields)
    try:
        return channel, channel.expect(b"k", until)
    except BaseException:
        channel.close()
        raise


def ask(path: str | None, kind: bytes, until: float | None, **fields: object) -> Channel:
    """Make a request on a new connection, and leave the answer unread."""
    payload = encode(version=_PROTOCOL_VERSION, **fields)
    connection = _connect(path or default_path(), until)
    channel = Channel(connection, read_ahead=kind != b"L")
    with contextlib.suppress(NoAgentError):  # a refusal may be waiting
        channel.send(kind, payload, until)
    return channel


def _connect(path: str, until: float | None) -> socket.socket:
    connection = socket.socket(socket.AF_UNIX, socket.SOCK_STREAM)
    connection.setblocking(False)
    try:
        while True:
            with contextlib.suppress(BlockingIOError):  # its backlog is full
                connection.connect(path)
                return connection
            pause(until)
    except OSError as error:
        connection.close()
        if isinstance(error, TimeoutError):
            raise
        advice = "start one with 'phost agent', or set PHOST_SOCKET"
        if isinstance(error, PermissionError):
            advice = "join the group in its socket_group setting"
        raise AgentMissing(
            f"no phost agent at {path} ({error}): {advice}"
        ) from None


def default_path() -> str:
    if os.environ.get("PHOST_SOCKET"):
        return os.environ["PHOST_SOCKET"]
    user, runtime = os.geteuid(), os.environ.get("XDG_RUNTIME_DIR")
    folder = f"{runtime}/phost" if runtime else f"/tmp/phost-{user}"
    own = f"{folder}/agent.sock"
    # Anybody can make a folder in /tmp.
    if user != 0 and os.path.exists(own) and os.lstat(folder).st_uid == user:
        return own
    return "/run/phost/agent.sock"


# _stream.py

_CLOSE_SECONDS = 5.0  # the longest that close waits for the agent


class Stream:
    """Bytes in both directions. One thread may read while another writes.

    A call that outlasts `timeout` seconds raises TimeoutError; if it was
    writing, that cuts the stream short. So does an exception in its `with`
    block, or never closing it: the far end reads what was written, and then
    gets an error. After a fork, the stream ends when its last copy is closed.
    """

    def __init__(
        self, channel: Channel, answer: dict[str, Any], timeout: float | None
    ) -> None:
        self.peer = peer_of(answer)
        self.timeout = timeout
        self._channel = channel
        self._revision: int = answer.get("revision", 0)

        self._announced = 0  # bytes still to write
        self._written = 0
        self._flushed = 0  # bytes that the far agent is known to hold
        self._inherited = 0  # bytes written before the latest fork
        self._write_ended = False
        self._flushes_asked = 0

        self._unread = bytearray()
        self._read_ended = False
        self._flushes_done = 0
        self._errors: dict[str, Error] = {}  # by side
        self._raised = False  # one of them
        self._closing = False
        self._reset()
        forks.track(self)

    def _reset(self) -> None:
        self._writing = threading.Lock()
        self._news = threading.Condition()  # guards what the agent has said
        self._receiving = False

    def _share(self) -> None:
        self._inherited = self._written
        self._channel.share()

    def recv(self, size: int = CHUNK) -> bytes:
        """Return up to size bytes, or b"" at the end of a whole stream."""
        if size <= 0:
            raise ValueError("size must be positive")
        with self._news:
            self._wait(self._readable, after(self.timeout))
            data = bytes(self._unread[:size])
            del self._unread[:size]
            if not data and not self._read_ended:
                raise self._interrupted("read")
            return data

    def recv_all(self) -> bytes:
        """Return everything up to the end of the stream."""
        return b"".join(iter(self.recv, b""))

    def announce(self, size: int, *, deadline: float | None = None) -> None:
        """Say that the next size bytes are one flow, to schedule it by size.

        The deadline is the seconds left for the flow, for the edf policy.
        """
        payload = announcement(size, deadline)
        with self._turn() as until:
            self._check_finished()
            self._check_writable()
            self._send(b"n", payload, until)
            self._announced = size

    def sendall(self, data: bytes | bytearray | memoryview) -> None:
        """Write all of data. It blocks while the stream's buffer is full."""
        view = memoryview(data).cast("B")
        with self._turn() as until:
            for start in range(0, len(view), CHUNK):
                self._check_writable()
                chunk = view[start:][:CHUNK]
                self._send(b"d", chunk, until)
                self._written += len(chunk)
            self._announced = max(self._announced - len(view), 0)

    def flush(self) -> None:
        """Wait until the far agent holds all that was written.

        Bytes that arrive meanwhile are kept in memory for recv.
        """
        with self._turn() as until:
            self._send(b"f", b"", until)
            asked = self._flushes_asked = self._flushes_asked + 1
            written = self._written

        # While bytes keep arriving, no wait for them would time out.
        latest = None if until is None else until + GRACE_SECONDS / 2

        def done() -> bool:
            if self._flushes_done >= asked or "write" in self._errors:
                return True
            if time_left(latest) == 0:
                raise timeout_error()
            return False

        with self._news:
            self._wait(done, until)
            if self._flushes_done < asked:
                raise self._interrupted("write")
            self._flushed = max(self._flushed, written)

    def close_write(self) -> None:
        """End this direction: the far end reads the rest, and then the end."""
        with self._turn() as until:
            self._check_finished()
            if not self._write_ended:
                self._send(b"z", b"", until)
                self._write_ended = True
            self._catch_up()
            # If the far program has closed, its reason may be waiting in recv.
            if (side := self._lost()) and (
                self._errors[side].code != Code.CLOSED
            ):
                raise self._report(side)

    def close(self) -> None:
        """End the stream. What was written is still delivered.

        To learn that it was, call flush first. If written bytes are known to
        be lost and no call has said so, close raises the error. If another
        thread is writing, or an announced flow is unfinished, the stream is
        cut short instead.
        """
        if self._channel.closed:
            return
        self._closing = True
        if not self._writing.acquire(blocking=False):
            self._channel.close()
            return
        last = self._channel.let_go()
        try:
            if last:
                self._finish()
            elif self._written and self._revision:
                # The last copy may go without being closed.
                self._offer(b"r", encode(size=self._written))
        finally:
            self._channel.close(everywhere=last)
            self._writing.release()

    def abort(self) -> None:
        """Cut the stream short, so that the far end sees an error."""
        self._closing = True
        if self._revision and self._writing.acquire(blocking=False):
            self._offer(b"x", b"")
            self._writing.release()
        self._channel.close()

    def __enter__(self) -> Stream:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.close()
        else:  # a process that only holds a copy leaves the others' alone
            wrote = self._written > self._inherited
            self._channel.close(everywhere=self._channel.let_go() or wrote)

    def _finish(self) -> None:
        self._catch_up()
        if not self._channel.shared:  # or another process may have written
            self._check_finished()
        self._channel.make_room()
        try:
            self._channel.send(b"c", b"", within(self.timeout, _CLOSE_SECONDS))
        except NoAgentError as gone:
            self._catch_up()
            self._fail(gone, None)
        if (side := self._lost()) and not self._raised:
            raise self._report(side)

    def _offer(self, kind: bytes, payload: bytes) -> None:
        """Send a last frame, unless that would mean waiting."""
        self._channel.make_room()
        with contextlib.suppress(OSError):
            self._channel.send(kind, payload, 0)

    def _lost(self) -> str | None:
        """Return the side whose error says that written bytes are lost."""
        unflushed = self._written > self._flushed
        if error := self._errors.get("write"):
            lost = unflushed if isinstance(error, NoAgentError) else True
            return "write" if lost and self._written else None
        if unflushed and not self._revision and "read" in self._errors:
            return "read"  # such an agent tells only a client that writes on
        return None

    def _interrupted(self, side: str) -> Error:
        """Return why a wait ended: the agent also hangs up after a close."""
        return closed_error() if self._closing else self._report(side)

    def _report(self, side: str) -> Error:
        """Return an error to raise."""
        error, self._raised = self._errors[side], True
        self._errors[side] = repeated(error)
        return error

    @contextlib.contextmanager
    def _turn(self) -> Iterator[float | None]:
        """Take the write side, and give the time at which to give up."""
        until = after(self.timeout)
        with held(self._writing, until):
            yield until

    def _send(
        self, kind: bytes, payload: bytes | memoryview, until: float | None
    ) -> None:
        try:
            self._channel.send(kind, payload, until)
        except NoAgentError as gone:
            self._catch_up()  # the agent may have said why it hung up
            self._fail(gone, "write")
            raise self._report("write") from None
        except BaseException:
            self._channel.close()  # half a frame may have gone
            raise

    def _check_finished(self) -> None:
        if self._announced:
            raise ValueError(
                f"{self._announced} announced bytes have not been written"
            )

    def _check_writable(self) -> None:
        if self._write_ended:
            raise ValueError("the stream was closed for writing")
        self._catch_up()
        # A failed read fails the stream, and the agent does not say so twice.
        for side in ["write", "read"]:
            if side in self._errors:
                raise self._report(side)

    def _catch_up(self) -> None:
        """Handle frames that have arrived, to learn of a write error."""
        if self._channel.others_may_read:
            if payload := self._channel.peek(b"e"):
                self._handle(b"e", payload)
            return
        with self._news, contextlib.suppress(TimeoutError):
            self._wait(
                lambda: "write" in self._errors
                or len(self._unread) >= MAX_FRAME,
                until=0,
            )

    def _has_news(self) -> bool:
        """Tell whether recv would return or raise at once."""
        with self._news, contextlib.suppress(TimeoutError):
            self._wait(self._readable, until=0)
        return self._readable()

    def _readable(self) -> bool:
        return bool(self._unread) or self._read_ended or "read" in self._errors

    def _wait(self, done: Callable[[], bool], until: float | None) -> None:
        """Wait, holding _news. One waiting thread receives for them all."""
        while not done():
            if not self._receiving:
                self._receive(until)
            elif not self._news.wait(time_left(until)):
                raise timeout_error()

    def _receive(self, until: float | None) -> None:
        self._receiving = True
        self._news.release()
        try:
            frame: tuple[bytes, bytes] | Error = self._channel.receive(until)
        except Error as error:
            frame = error
        finally:
            self._news.acquire()
            self._receiving = False
            self._news.notify_all()
        if isinstance(frame, Error):
            self._fail(frame, None)
        else:
            self._handle(*frame)

    def _handle(self, kind: bytes, payload: bytes) -> None:
        if kind == b"d":
            self._unread += payload
        elif kind == b"z":
            self._read_ended = True
        elif kind == b"f":
            self._flushes_done += 1
        elif kind == b"e":
            fields = decode(payload)
            self._fail(agent_error(fields), fields.get("side"))

    def _fail(self, error: Error, side: str | None) -> None:
        for name in [side] if side else ["read", "write"]:
            self._errors.setdefault(name, error)


# _call.py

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
                raise truncated()
            pieces.append(piece)
            size -= len(piece)
        return b"".join(pieces)

    def write(self, message: Message, deadline: float | None = None) -> None:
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
            messages.write(request_message(body, until), deadline)
        except Error as error:
            if error.code != Code.CLOSED:  # as by a server that refuses, and whose reply says why
                raise
        check_reply_start(messages.read(START_SIZE))
        status, size = parse_reply(messages.read(FIELDS.size), max_reply)
        reply = reply_result(status, messages.read(size))
        with contextlib.suppress(OSError, ValueError):  # nothing can spoil a whole reply
            stream.close()
        return reply
    except Error:
        if time_left(until) == 0:  # the server's timer was quicker
            raise timeout_error() from None
        raise
    finally:
        stream.abort()


# _listener.py

_WATCH_SECONDS = 0.1  # between looks at whether the agent has gone


class Listener:
    """A service port. Closing it aborts the streams not yet accepted.

    If the agent restarts, it takes the port again, and accept raises an error
    only if it cannot for 15 s. Forked processes may all accept on it.
    """

    def __init__(self, client: Client, channel: Channel, port: int) -> None:
        self.port = port
        self.timeout = client.timeout
        self._client = client
        self._channel = channel
        self._closed = False
        self._give_up: float | None = None  # on an agent that is away
        self._latest: Slot | None = None  # the channel, for all processes
        self._reset()
        forks.track(self)
        self._start_watching()

    def accept(self) -> Stream:
        """Wait for the next stream. A timeout loses none."""
        until = after(self.timeout)
        with held(self._lock, until):
            try:
                while True:
                    if stream := self._claim(until):
                        return stream
            finally:
                self._start_watching()  # again, after a fork

    def close(self) -> None:
        """Free the port, unless a forked process still holds the listener."""
        if self._closed:
            return
        self._closed = True
        if watcher := self._watcher:
            watcher.stopping.set()
        last = self._channel.let_go()
        if self._latest:
            if last:
                self._channel.replace(self._latest.get())
            self._latest.close()
        if last:
            self._channel.await_hang_up()
        self._channel.close(everywhere=last)
        if self._claiming:
            self._claiming.close()

    def __enter__(self) -> Listener:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _reset(self) -> None:
        self._lock = threading.Lock()
        self._ticket = ""  # that has not been claimed yet
        self._claiming: Channel | None = None
        self._watcher: _Watcher | None = None

    def _share(self) -> None:
        watcher, self._watcher = self._watcher, None
        if watcher:  # a program that has started no thread must fork with none
            watcher.stopping.set()
            watcher.join(_WATCH_SECONDS)
        self._channel.share()
        if not self._closed and not self._latest:
            self._latest = Slot(self._channel.socket)

    def _start_watching(self) -> None:
        if not self._watcher and not self._closed:
            with contextlib.suppress(RuntimeError):  # with no thread, accept still does it
                watcher = _Watcher(self)
                watcher.start()
                self._watcher = watcher

    def _restore(self) -> bool:
        """Try once to take the port again if it is lost, and tell whether it still is."""
        if not self._lock.acquire(blocking=False):
            return False  # accept sees to it
        try:
            if self._channel.hung_up():
                if self._claiming:
                    self._claiming.close()
                self._ticket, self._claiming = "", None
                until = within(None, ANSWER_SECONDS)
                with self._alone(until):
                    self._reconnect(until)
                self._give_up = None
            return False
        except (OSError, ValueError):  # no agent yet, or closed meanwhile
            return True
        finally:
            self._lock.release()

    def _claim(self, until: float | None) -> Stream | None:
        """Return the next stream, or None if it was lost with its agent."""
        self._ticket = self._ticket or self._next_ticket(until)
        answer_by = within(time_left(until), ANSWER_SECONDS)
        try:
            channel = self._claiming = self._claiming or ask(
                self._client.path, b"A", answer_by, ticket=self._ticket
            )
            answer = channel.expect(b"k", answer_by)
        except Error as error:
            if self._claiming:
                self._claiming.close()
            self._claiming = None
            if is_shortage(error):
                raise
            self._ticket = ""
            # An agent that stops drops its tickets before it hangs up.
            soon = within(time_left(until), HANG_UP_SECONDS)
            if isinstance(error, AgentGone) or self._channel.hung_up(soon):
                return None
            raise
        self._ticket, self._claiming = "", None
        return Stream(channel, answer, self._client.timeout)

    def _next_ticket(self, until: float | None) -> str:
        while not self._closed:
            try:
                self._channel.poll(select.POLLIN, until)
                # Another process may have been quicker.
                with self._alone(until), contextlib.suppress(TimeoutError):
                    return str(self._channel.expect(b"i", 0)["ticket"])
            except Error:
                self._listen_again(until)
        raise closed_error()

    def _listen_again(self, until: float | None) -> None:
        give_up = self._give_up or time.monotonic() + AWAY_SECONDS
        self._give_up = give_up
        while not self._closed:
            try:
                with self._alone(until):
                    self._reconnect(within(time_left(until), ANSWER_SECONDS))
                self._give_up = None
                return
            except Error:
                if time.monotonic() > give_up:
                    self._give_up = None
                    raise
            pause(until)

    def _reconnect(self, until: float) -> None:
        if self._latest:
            self._channel.replace(self._latest.get())
            if not self._channel.hung_up():
                return  # another process has done it
        channel, _ = request(self._client.path, b"L", until, port=self.port)
        self._channel.replace(channel.socket)
        if self._latest and not self._closed:
            self._latest.put(channel.socket)

    def _alone(self, until: float | None) -> ContextManager[None]:
        if not self._latest:
            return contextlib.nullcontext()
        return locked(self._latest.reader, until)


class _Watcher(threading.Thread):
    """Keeps a port while no thread is in accept, until its listener is closed or dropped."""

    def __init__(self, listener: Listener) -> None:
        super().__init__(name="phost listener", daemon=True)
        self.stopping = threading.Event()
        self._listener = weakref.ref(listener)

    def run(self) -> None:
        lost = False
        while not self.stopping.wait(RETRY_SECONDS if lost else _WATCH_SECONDS) and (listener := self._listener()):
            lost = listener._restore()
            del listener


# _client.py

class Client:
    """A program's way to its agent. It holds nothing open.

    With no path it finds the socket as the phost command does. The timeout,
    in seconds, limits its calls, and is the first one of its streams and
    listeners.
    """

    def __init__(
        self, path: str | None = None, timeout: float | None = None
    ) -> None:
        self.path = path
        self.timeout = timeout

    def dial(
        self,
        address: str,
        *,
        tenant: str = "",
        priority: int = 0,
        wait: bool = False,
    ) -> Stream:
        """Open a stream to "host:port".

        With wait, return only once the far agent has given the stream to a
        listener. Otherwise, if the far host refuses or never answers, a later
        recv, sendall, flush or close raises the error.
        """
        channel, answer = request(
            self.path,
            b"D",
            after(self.timeout) if wait else self._answer_by(),
            address=address,
            tenant=tenant,
            priority=priority,
            wait=wait,
        )
        if wait and not answer.get("revision"):
            channel.close()
            raise Error(
                "the agent is too old to wait for the far listener",
                Code.VERSION,
            )
        return Stream(channel, answer, self.timeout)

    def listen(self, port: int) -> Listener:
        """Accept streams to a service port, or with 0 to any free one."""
        channel, answer = request(self.path, b"L", self._answer_by(), port=port)
        return Listener(self, channel, port_of(answer))

    def send(
        self,
        address: str,
        data: bytes | bytearray | memoryview,
        *,
        tenant: str = "",
        priority: int = 0,
        deadline: float | None = None,
    ) -> None:
        """Send one flow, and return once the far agent holds all of it."""
        until = after(self.timeout)
        stream = self.dial(address, tenant=tenant, priority=priority)
        size = memoryview(data).nbytes
        steps: list[Callable[[], None]] = [
            lambda: stream.announce(size, deadline=deadline),
            lambda: stream.sendall(data),
            stream.close_write,
            stream.flush,
        ]
        try:
            for step in steps:
                stream.timeout = time_left(until)
                step()
        except BaseException:
            stream.abort()
            raise
        stream._channel.close()

    def call(
        self,
        address: str,
        data: Bytes,
        *,
        timeout: float | None = None,
        max_reply: int = MAX_BODY,
        tenant: str = "",
        priority: int = 0,
        deadline: float | None = None,
    ) -> bytes:
        """Send a request and return its reply, each as one flow of known size.

        The timeout, or else the client's, limits the whole call, and the
        handler learns of it. A handler's failure raises RemoteError. No request
        is sent twice, but the handler may have run although the call fails.
        """
        body = as_body(data)
        check_limit("max_reply", max_reply, 0)
        caller = self if timeout is None else Client(self.path, timeout)
        until = after(caller.timeout)
        stream = caller.dial(address, tenant=tenant, priority=priority)
        return exchange(stream, body, until, max_reply, deadline)

    def status(self) -> dict[str, Any]:
        """Return what `phost status --json` prints."""
        channel, answer = request(self.path, b"S", self._answer_by())
        channel.close()
        return answer

    def _answer_by(self) -> float:
        return within(self.timeout, ANSWER_SECONDS)


# _server.py

Handler = Callable[[Request], Bytes]


def serve(
    listener: Listener, handler: Handler, *, max_request: int = MAX_BODY, max_calls: int = MAX_CALLS
) -> None:
    """Answer calls until the listener is closed, and the calls in progress have finished.

    The handler gets each request that has arrived whole, and returns the
    reply's bytes. Up to max_calls run at once, in threads. An exception in this
    thread, such as KeyboardInterrupt, cancels the calls, and is raised once
    their handlers have returned.
    """
    check_limit("max_request", max_request, 0)
    check_limit("max_calls", max_calls, 1)
    with contextlib.closing(_Pool(lambda stream: _answer(stream, handler, max_request))) as pool, listener:
        while stream := _accept(listener):
            pool.submit(stream)
            pool.wait(most=max_calls - 1)
        pool.wait(most=0)


class _Pool:
    """Threads that answer calls. A ThreadPoolExecutor would refuse calls once the main thread has ended."""

    def __init__(self, answer: Callable[[Stream], None]) -> None:
        self._answer = answer
        self._threads: list[threading.Thread] = []
        self._queue: queue.SimpleQueue[Stream | None] = queue.SimpleQueue()  # None ends the threads
        self._streams: set[Stream] = set()  # of the calls in progress
        self._fewer = threading.Condition()

    def submit(self, stream: Stream) -> None:
        if len(self._streams) >= len(self._threads):
            self._add_thread()
        self._streams.add(stream)
        self._queue.put(stream)

    def wait(self, most: int) -> None:
        """Wait until at most so many calls are in progress."""
        with self._fewer:
            self._fewer.wait_for(lambda: len(self._streams) <= most)

    def close(self) -> None:
        """Cancel the calls in progress, and wait for their handlers."""
        self._queue.put(None)
        for stream in self._streams.copy():
            stream.abort()
        for thread in self._threads:
            thread.join()

    def _add_thread(self) -> None:
        thread = threading.Thread(target=self._work, name="phost call")
        try:
            thread.start()
            self._threads.append(thread)
        except RuntimeError:  # at the limit of threads, a call waits for one of the others
            if not self._threads:
                raise

    def _work(self) -> None:
        while stream := self._queue.get():
            try:
                self._answer(stream)
            except OSError:  # the caller has gone, or is none
                pass
            except BaseException:  # such as a handler's SystemExit, which must not take the thread
                log.exception("the call from %s failed", stream.peer)
            stream.abort()
            with self._fewer:
                self._streams.discard(stream)
                self._fewer.notify()
        self._queue.put(None)


def _accept(listener: Listener) -> Stream | None:
    """Return the next stream, or None once the listener is closed."""
    while not listener._closed:
        try:
            return listener.accept()
        except OSError as error:
            if not (listener._closed or isinstance(error, TimeoutError) or is_shortage(error)):
                raise
            time.sleep(RETRY_SECONDS)
    return None


def _answer(stream: Stream, handler: Handler, max_request: int) -> None:
    messages = Messages(stream, None, STALL_SECONDS)
    try:
        check_request_start(messages.read(START_SIZE))
        messages.until, size = parse_request(messages.read(FIELDS.size), max_request)
    except Refusal as refusal:
        reply = refusal.reply
    else:
        # A caller sends nothing after its request, so any news means that it has gone.
        request = Request(messages.read(size), stream.peer, messages.until, stream._has_news)
        if request.cancelled():  # while it waited its turn
            return
        try:
            reply = reply_message(handler(request))
        except Exception as error:
            reply = failure_message(error, request)
    messages.write(reply)
    stream.close()


# __init__.py

__all__ = [
    "Client",
    "Code",
    "Error",
    "Listener",
    "NoAgentError",
    "RemoteError",
    "Request",
    "Stream",
    "TooLargeError",
    "serve",
]

# Tracebacks and pickles name these classes as programs do.
for _class in Client, Code, Error, Listener, NoAgentError, RemoteError, Request, Stream, TooLargeError:
    _class.__module__ = __name__
