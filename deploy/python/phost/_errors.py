"""Failures, with the classes and numbers that a TCP socket would give."""

from __future__ import annotations

import enum
import errno
from typing import Any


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
