"""Where a program that blocks starts."""

from __future__ import annotations

from typing import Any, Callable

from ._agent import request
from ._call import exchange
from ._call_format import MAX_BODY, Bytes, as_body, check_limit
from ._channel import port_of
from ._errors import Code, Error
from ._listener import Listener
from ._stream import Stream
from ._timing import ANSWER_SECONDS, after, time_left, within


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
