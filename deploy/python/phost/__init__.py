"""Streams and calls over phost, through the agent on this host.

    client = phost.Client()
    client.send("198.18.2.2:9000", b"hello")

    with client.listen(9000) as listener, listener.accept() as stream:
        print(stream.recv_all())

phost.aio is for asyncio. The package needs only the standard library, and
speaks docs/local-protocol.md.
"""

from ._call_format import RemoteError, Request, TooLargeError
from ._client import Client
from ._errors import Code, Error, NoAgentError
from ._listener import Listener
from ._server import serve
from ._stream import Stream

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
