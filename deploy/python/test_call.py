"""Tests calls, with each kind of caller against each kind of server."""

import asyncio
import contextlib
import queue
import signal
import struct
import threading
from unittest import mock

import phost
import phost.aio
from test_support import FAR, TIMEOUT, AgentsTest, eventually, payload

SERVICE = "127.0.0.2:9001"


def header(magic, value, size):
    return magic + b"\x01" + struct.pack(">QQ", value, size)


class Cases:
    """A subclass gives call and serve. The handler echoes, unless the request tells it otherwise."""

    def setUp(self):
        super().setUp()
        self.requests = queue.Queue()
        self.release = threading.Event()
        self.cancelled = threading.Event()

    def reply_to(self, request):
        if request.data.startswith(b"refuse "):
            raise phost.RemoteError(request.data[7:].decode())
        if request.data == b"crash":
            raise KeyError("a secret")
        return {b"none": None, b"text": "text", b"number": 5}.get(request.data[:7], request.data)

    def test_sizes_at_once(self):
        self.serve(max_calls=2)
        sizes = [0, 1, 256 << 10, (256 << 10) + 1, 9 << 20]
        replies = self.threads.map(lambda size: self.call(payload(size), max_reply=size, priority=3), sizes)
        self.assertTrue(list(replies) == [payload(size) for size in sizes])
        eventually(lambda: self.near.status()["load"]["streams"] == self.far.status()["load"]["streams"] == 0)

    def test_failed_handler_is_no_reply(self):
        self.serve(max_calls=1)
        for request, text in [
            ("refuse ", ""),
            ("refuse " + "€" * 2000, "€" * 1365),
            ("crash", "the handler raised KeyError"),
            *[(wrong, "the handler raised TypeError") for wrong in ["none", "text", "number"]],
        ]:
            logs = contextlib.nullcontext() if request.startswith("refuse") else self.assertLogs("phost")
            with logs, self.assertRaises(phost.RemoteError) as caught:
                self.call(request.encode())
            self.assertEqual(str(caught.exception), text)

    def test_limits(self):
        self.serve(max_request=100)
        self.assertEqual(self.call(bytes(100)), bytes(100))
        for size in [101, 30 << 20]:
            self.assertRaisesRegex(phost.TooLargeError, "server's limit is 100", self.call, bytes(size))
        self.assertRaisesRegex(phost.TooLargeError, "caller's limit is 3", self.call, b"four", max_reply=3)
        with self.fails(phost.Code.NO_LISTENER):
            self.call(b"", address="127.0.0.2:1")

    def test_handler_sees_the_timeout(self):
        self.serve()
        self.call(b"", timeout=1000)
        request = self.requests.get_nowait()
        self.assertAlmostEqual(request.time_left(), 1000, delta=TIMEOUT)
        self.assertRegex(request.peer, r"^127\.0\.0\.1:")
        self.call(b"", timeout=float("inf"))
        self.assertIsNone(self.requests.get_nowait().time_left())
        for timeout in [0.3, 3]:  # on a busy machine the first may pass before the handler starts
            if self.requests.empty():
                self.assertRaises(TimeoutError, self.call, b"wait", timeout=timeout)
        self.assertTrue(self.cancelled.wait(TIMEOUT))

    def test_handler_sees_the_caller_go(self):
        self.serve()
        stream = self.near.dial(SERVICE)
        stream.sendall(header(b"phq", 0, 4) + b"wait")
        request = self.requests.get(timeout=TIMEOUT)
        self.assertEqual((request.time_left(), request.cancelled()), (None, False))
        stream.abort()
        self.assertTrue(self.cancelled.wait(TIMEOUT))

    def test_calls_beyond_the_limit_wait_and_closing_lets_calls_finish(self):
        stop = self.serve(max_calls=1)
        first = self.threads.submit(self.call, b"wait")
        self.requests.get(timeout=TIMEOUT)
        self.assertRaises(TimeoutError, self.call, b"late", timeout=0.1)
        stopped = self.threads.submit(stop)
        eventually(lambda: self.far.status()["load"]["listeners"] == 1)
        self.assertFalse(stopped.done())
        self.release.set()
        self.assertEqual(first.result(), b"wait")
        stopped.result()
        self.assertTrue(self.requests.empty())

    def test_bad_request_never_reaches_the_handler(self):
        self.serve()
        whole = header(b"phq", 0, 2) + b"hi"
        for request in [b"GET / HTTP/1.1\r\n\r\n", *(whole[:size] for size in range(len(whole)))]:
            with self.assertRaises(phost.Error), self.near.dial(SERVICE) as stream:
                stream.sendall(request)
                stream.close_write()
                stream.recv()
        for request, status in [(b"phq\x02", 3), (header(b"phq", 0, 2**64 - 1), 2)]:
            with self.near.dial(SERVICE) as stream:
                stream.sendall(request)
                self.assertEqual(stream.recv_all()[:12], header(b"phr", status, 0)[:12])
        self.assertTrue(self.requests.empty())

    def test_bad_reply_is_an_error(self):
        whole = header(b"phr", 0, 2) + b"hi"
        for reply in [header(b"phq", 0, 0), b"phr\x02", *(whole[:size] for size in range(len(whole)))]:
            called = self.threads.submit(self.call, b"", address=FAR)
            with contextlib.suppress(ConnectionResetError), self.listener.accept() as stream:
                stream.recv()
                stream.sendall(reply)
            with self.fails(phost.Code.VERSION if reply == b"phr\x02" else phost.Code.PROTOCOL):
                called.result()


class AsyncCallerBlockingServerTest(Cases, AgentsTest):
    def call(self, data, address=SERVICE, timeout=TIMEOUT, **options):
        return asyncio.run(phost.aio.call(address, data, path=self.near.path, timeout=timeout, **options))

    def handler(self, request):
        self.requests.put(request)
        while request.data == b"wait" and not self.release.wait(0.005):
            if request.cancelled():
                self.cancelled.set()
                break
        return self.reply_to(request)

    def serve(self, **limits):
        listener = self.far.listen(9001)
        listener.timeout = 0.05  # which must not end the server
        served = self.threads.submit(phost.serve, listener, self.handler, **limits)

        def stop():
            listener.close()
            served.result()

        self.stack.callback(stop)
        return stop

    def test_server_outlives_the_main_thread(self):
        self.run_python(
            "import os, phost, threading\n"
            "listener = phost.Client().listen(9001)\n"
            "def call():\n"
            "    threading.main_thread().join()\n"
            "    try: os._exit(phost.Client().call('127.0.0.1:9001', b'a') != b'A')\n"
            "    finally: os._exit(1)\n"
            "threading.Thread(target=phost.serve, args=[listener, lambda request: request.data.upper()]).start()\n"
            "threading.Thread(target=call).start()\n"
        )

    def test_call_waits_at_the_limit_of_threads(self):
        self.serve()
        first = self.threads.submit(self.call, b"wait")
        self.requests.get(timeout=TIMEOUT)
        with mock.patch("threading.Thread.start", side_effect=RuntimeError("can't start new thread")) as start:
            second = self.stack.enter_context(self.near.dial(SERVICE))
            second.sendall(header(b"phq", 0, 0))
            eventually(lambda: start.called)
        self.release.set()
        self.assertEqual((first.result(), second.recv_all()), (b"wait", header(b"phr", 0, 0)))

    def test_handler_that_exits_fails_only_its_call(self):
        self.serve(max_calls=1)
        with self.assertLogs("phost"), mock.patch.object(self, "reply_to", side_effect=SystemExit):
            self.assertRaises(ConnectionResetError, self.call, b"")
        self.assertEqual(self.call(b"next"), b"next")

    def test_interrupt_cancels_calls(self):
        def interrupt():
            self.requests.get(timeout=TIMEOUT)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)

        self.addCleanup(signal.signal, signal.SIGUSR1, signal.signal(signal.SIGUSR1, signal.default_int_handler))
        called = self.threads.submit(self.call, b"wait", address=FAR)
        self.threads.submit(interrupt)
        self.assertRaises(KeyboardInterrupt, phost.serve, self.listener, self.handler)
        self.assertTrue(self.cancelled.is_set())
        self.assertRaises(ConnectionResetError, called.result)


class BlockingCallerAsyncServerTest(Cases, AgentsTest):
    def call(self, data, address=SERVICE, **options):
        return self.near.call(address, data, **options)

    async def handler(self, request):
        self.requests.put(request)
        try:
            while request.data == b"wait" and not self.release.is_set():
                await asyncio.sleep(0.005)
        except asyncio.CancelledError:
            self.cancelled.set()
            raise
        return self.reply_to(request)

    def serve(self, **limits):
        started, stopping = threading.Event(), threading.Event()

        async def main():
            async with await phost.aio.start_call_server(self.handler, 9001, path=self.far.path, **limits):
                started.set()
                while not stopping.is_set():
                    await asyncio.sleep(0.005)

        def stop():
            stopping.set()
            served.result()

        served = self.threads.submit(asyncio.run, main())
        self.stack.callback(stop)
        self.assertTrue(started.wait(TIMEOUT))
        return stop

    def test_silent_caller_is_dropped(self):
        self.serve()
        with mock.patch("phost._call_format.STALL_SECONDS", 0.05), self.near.dial(SERVICE) as stream:
            stream.sendall(header(b"phq", 0, 2))
            self.assertRaises(ConnectionResetError, stream.recv)
