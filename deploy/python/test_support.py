"""What the tests share: two real agents on loopback.

Run the tests with `python3 -m unittest discover deploy/python`. They use the
binary that $PHOST names, or else build one.
"""

from __future__ import annotations

import atexit
import contextlib
import functools
import hashlib
import os
import pathlib
import socket
import subprocess
import sys
import tempfile
import time
import unittest
from concurrent.futures import ThreadPoolExecutor
from typing import Callable, Iterator

import phost

HERE = pathlib.Path(__file__).resolve().parent
TIMEOUT = 30.0
FAR = "127.0.0.2:9000"


@functools.lru_cache(maxsize=None)
def binary() -> str:
    if os.environ.get("PHOST"):
        return os.environ["PHOST"]
    folder = tempfile.TemporaryDirectory()
    atexit.register(folder.cleanup)
    build = ["go", "build", "-o", f"{folder.name}/phost", "./cmd/phost"]
    subprocess.run(build, cwd=HERE.parent.parent, check=True)
    return f"{folder.name}/phost"


def payload(size: int) -> bytes:
    return hashlib.shake_128(b"%d" % size).digest(size)


def eventually(done: Callable[[], bool]) -> None:
    until = time.monotonic() + TIMEOUT
    while not done():
        if time.monotonic() > until:
            raise TimeoutError("gave up waiting")
        time.sleep(0.005)


def answers(client: phost.Client) -> bool:
    with contextlib.suppress(phost.NoAgentError):
        return bool(client.status()["ready"])
    return False


def echo(stream: phost.Stream) -> None:
    with stream:
        while data := stream.recv():
            stream.sendall(data)


class AgentsTest(unittest.TestCase):
    """Starts two agents for each test."""

    def setUp(self) -> None:
        self.stack = contextlib.ExitStack()
        self.addCleanup(self.stack.close)
        self.folder = self.stack.enter_context(tempfile.TemporaryDirectory())
        self.threads = self.stack.enter_context(ThreadPoolExecutor())
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as spare:
            spare.bind(("127.0.0.1", 0))
            self.port = spare.getsockname()[1]
        self.near_agent, self.near = self.start_agent("127.0.0.1")
        self.far_agent, self.far = self.start_agent("127.0.0.2")
        eventually(lambda: answers(self.near) and answers(self.far))
        self.listener = self.stack.enter_context(self.far.listen(9000))

    def start_agent(
        self, address: str, *settings: str
    ) -> tuple[subprocess.Popen[bytes], phost.Client]:
        path = f"{self.folder}/{address}"
        agent = subprocess.Popen(
            [binary(), "agent", "--listen", address, "--port", str(self.port)]
            + ["--socket", path, "--metrics=off", "--set=log_level=error"]
            + [f"--set={setting}" for setting in settings]
        )
        self.stack.enter_context(agent)
        self.stack.callback(agent.kill)
        return agent, phost.Client(path, timeout=TIMEOUT)

    def connect(self) -> tuple[phost.Stream, phost.Stream]:
        ends = self.near.dial(FAR), self.listener.accept()
        for end in ends:
            self.stack.callback(end.abort)
        return ends

    @contextlib.contextmanager
    def fails(self, code: phost.Code) -> Iterator[None]:
        with self.assertRaises(phost.Error) as caught:
            yield
        self.assertEqual(caught.exception.code, code, caught.exception)

    def run_python(self, source: str) -> None:
        subprocess.run(
            [sys.executable, "-c", source],
            cwd=HERE,
            env={**os.environ, "PHOST_SOCKET": str(self.near.path)},
            check=True,
            timeout=TIMEOUT,
        )

    def restart_far(self, *settings: str) -> None:
        self.far_agent.terminate()
        self.far_agent.wait()
        self.far_agent, _ = self.start_agent("127.0.0.2", *settings)
