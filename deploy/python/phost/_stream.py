"""A stream whose calls block."""

from __future__ import annotations

import contextlib
import threading
from typing import Any, Callable, Iterator

from ._channel import CHUNK, MAX_FRAME, Channel, announcement, decode, encode, peer_of
from ._errors import Code, Error, NoAgentError, agent_error, closed_error, repeated, timeout_error
from ._forks import forks
from ._timing import GRACE_SECONDS, after, held, time_left, within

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
