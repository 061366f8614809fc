"""Tests the streams and listeners whose calls block."""

from __future__ import annotations

import contextlib
import errno
import os
import pathlib
import pickle
import resource
import select
import signal
import socket
import subprocess
import threading
import time
import traceback
from typing import Callable
from unittest import mock

import phost
from test_support import FAR, TIMEOUT, AgentsTest, answers, binary, echo, eventually, payload


def write_error_has_come(stream: phost.Stream) -> bool:
    """Look at the frames, and leave them for the stream to find."""
    frames = bytes(stream._channel._buffer)
    with contextlib.suppress(BlockingIOError):
        frames += stream._channel.socket.recv(4096, socket.MSG_PEEK)
    return b'"write"' in frames or "write" in stream._errors


class ClientTest(AgentsTest):
    def test_messages(self) -> None:
        for size in [0, 1, 1 << 20, (10 << 20) + 1]:
            data = payload(size)
            sent = self.threads.submit(
                self.near.send, FAR, data, tenant="é", priority=3, deadline=0.5
            )
            with self.listener.accept() as stream:
                self.assertTrue(stream.recv_all() == data, size)
                self.assertRegex(stream.peer, r"^127\.0\.0\.1:[1-9]\d*$")
            sent.result()

    def test_message_needs_no_reader_yet(self) -> None:
        self.near.send(FAR, b"hello")
        with self.listener.accept() as stream:
            self.assertEqual(stream.recv(2), b"he")
            self.assertEqual(stream.recv_all(), b"llo")

    def test_reading_and_writing_at_once(self) -> None:
        near, far = self.connect()
        data = payload(30 << 20)
        echoed = self.threads.submit(echo, far)
        received = self.threads.submit(near.recv_all)
        near.sendall(data)
        near.close_write()
        near.flush()
        self.assertTrue(received.result() == data)
        echoed.result()

    def test_server_speaks_first_and_flush_keeps_it(self) -> None:
        near, far = self.connect()
        far.sendall(b"ready")
        far.close_write()
        far.flush()
        near.sendall(b"go")
        near.flush()
        self.assertEqual((near.recv_all(), far.recv()), (b"ready", b"go"))

    def test_with_the_go_client(self) -> None:
        data = payload(3 << 20)
        send = [binary(), "send", "--socket", str(self.near.path), FAR]
        sender = self.threads.submit(
            lambda: subprocess.run(send, input=data, timeout=TIMEOUT)
        )
        with self.listener.accept() as stream:
            self.assertTrue(stream.recv_all() == data)
        self.assertEqual(sender.result().returncode, 0)

    def test_close_delivers_after_the_program_exits(self) -> None:
        self.run_python(
            f"import phost\nwith phost.Client().dial('{FAR}') as stream:\n"
            "    stream.sendall(bytes(2_000_000))"
        )
        with self.listener.accept() as stream:
            self.assertEqual(len(stream.recv_all()), 2_000_000)

    def test_close_delivers_though_bytes_are_unread(self) -> None:
        near, far = self.connect()
        far.sendall(payload(3 << 20))
        near.sendall(payload(2 << 20))
        near.close()
        self.assertTrue(far.recv_all() == payload(2 << 20))

    def test_exit_without_close_is_no_end_of_file(self) -> None:
        self.run_python(
            f"import phost\nstream = phost.Client().dial('{FAR}')\n"
            "stream.sendall(b'half')\nstream.flush()"
        )
        stream = self.listener.accept()
        self.stack.callback(stream.abort)
        with self.fails(phost.Code.ABORTED):
            stream.recv_all()

    def test_exception_aborts(self) -> None:
        near, far = self.connect()
        with self.assertRaises(KeyError), near:
            raise KeyError
        with self.fails(phost.Code.ABORTED):
            far.recv()

    def test_unfinished_flow_aborts(self) -> None:
        near, far = self.connect()
        near.announce(10)
        near.sendall(b"half")
        self.assertRaisesRegex(ValueError, "6 announced", near.close)
        with self.fails(phost.Code.ABORTED):
            far.recv_all()

    def test_writer_learns_that_the_reader_left(self) -> None:
        near, far = self.connect()
        far.close()
        with self.fails(phost.Code.CLOSED):
            for _ in range(1000):
                near.sendall(bytes(1 << 20))
        self.assertEqual(near.recv(), b"")

    def test_refusals(self) -> None:
        with self.fails(phost.Code.NO_LISTENER):
            self.near.send("127.0.0.2:9001", b"hello")
        with self.fails(phost.Code.PORT_IN_USE):
            self.far.listen(9000)
        with self.assertRaisesRegex(phost.Error, "port"):
            self.near.dial("127.0.0.2")
        with self.assertRaisesRegex(phost.Error, "port"):
            self.near.listen(70000)
        with self.assertRaisesRegex(phost.Error, "priority"):
            self.near.dial(FAR, priority=8)
        with self.assertRaisesRegex(phost.NoAgentError, "phost agent"):
            phost.Client(f"{self.folder}/absent").status()

    def test_port_is_free_at_once(self) -> None:
        for _ in range(100):
            self.far.listen(9001).close()
        eventually(lambda: bool(self.far.status()["load"]["listeners"] == 1))

    def test_agent_dies(self) -> None:
        near, _ = self.connect()
        self.near_agent.kill()
        self.assertRaises(phost.NoAgentError, near.recv)
        self.assertRaises(phost.NoAgentError, near.sendall, b"x")

    def test_timeouts(self) -> None:
        near, far = self.connect()
        near.timeout = self.listener.timeout = 0.02
        self.assertRaises(TimeoutError, self.listener.accept)
        self.assertRaises(TimeoutError, near.recv)
        far.sendall(b"late")
        near.timeout = TIMEOUT
        self.assertEqual(near.recv(), b"late")
        near.timeout = 0.2
        self.assertRaises(TimeoutError, near.sendall, bytes(64 << 20))
        with self.fails(phost.Code.ABORTED):
            far.recv_all()

    def test_closing_wakes_a_waiting_thread(self) -> None:
        near, _ = self.connect()
        reading = self.threads.submit(near.recv)
        accepting = self.threads.submit(self.listener.accept)
        time.sleep(0.02)
        near.close()
        self.listener.close()
        self.assertRaisesRegex(phost.Error, "closed", reading.result)
        self.assertRaisesRegex(phost.Error, "closed", accepting.result)

    def test_default_socket(self) -> None:
        own = pathlib.Path(self.folder, "phost", "agent.sock")
        own.parent.mkdir()
        own.touch()
        owner = os.geteuid() or 1000
        os.chown(own.parent, owner, -1)
        system = "/run/phost/agent.sock"
        variables = {"XDG_RUNTIME_DIR": self.folder, "PHOST_SOCKET": ""}
        for user, path in [(owner, own), (owner + 1, system), (0, system)]:
            with mock.patch.dict(os.environ, variables):
                with mock.patch("os.geteuid", return_value=user):
                    self.assertEqual(phost._agent.default_path(), str(path))


class ServiceTest(AgentsTest):
    def call(self) -> bytes:
        """Return the far server's reply, once it listens."""
        until = time.monotonic() + TIMEOUT
        while True:
            try:
                stream = self.near.dial(FAR, wait=True)
                break
            except ConnectionError:
                self.assertLess(time.monotonic(), until)
                time.sleep(0.01)
        with stream:
            return stream.recv_all()

    def fork(self, work: Callable[[], object]) -> Callable[[], None]:
        """Run work in a child, and return a function that waits for it."""
        pid = os.fork()
        if pid == 0:
            signal.alarm(int(TIMEOUT))
            try:
                work()
                os._exit(0)
            finally:
                traceback.print_exc()
                os._exit(1)
        return lambda: self.assertEqual(os.waitpid(pid, 0)[1], 0)

    def test_writes_to_a_paused_agent_all_arrive(self) -> None:
        near, far = self.connect()
        self.near_agent.send_signal(signal.SIGSTOP)
        os.waitpid(self.near_agent.pid, os.WUNTRACED)
        self.threads.submit(
            lambda: (time.sleep(0.4), self.near_agent.send_signal(signal.SIGCONT))
        )
        for _ in range(6000):
            near.sendall(bytes(20))
        near.close()
        self.assertEqual(len(far.recv_all()), 120_000)

    def test_exit_delivers_what_was_written_and_then_fails(self) -> None:
        self.run_python(
            f"import os, phost\nstream = phost.Client().dial('{FAR}')\n"
            "stream.sendall(bytes(3_000_000))\nos._exit(0)"
        )
        received = 0
        with self.fails(phost.Code.ABORTED), self.listener.accept() as stream:
            while data := stream.recv():
                received += len(data)
        self.assertEqual(received, 3_000_000)

    def test_close_reports_lost_bytes(self) -> None:
        refused = self.near.dial("127.0.0.2:9001")
        with self.fails(phost.Code.NO_LISTENER):
            refused.sendall(b"lost")
            eventually(lambda: write_error_has_come(refused))
            refused.close()
        refused.close()  # it has been said
        near, far = self.connect()
        near.sendall(bytes(2 << 20))  # more than its socket takes
        far.close()
        self.assertEqual(near.recv(), b"")
        eventually(lambda: write_error_has_come(near))
        with self.fails(phost.Code.CLOSED):
            near.close()

    def test_write_to_an_idle_stream_that_has_failed_raises(self) -> None:
        near, far = self.connect()
        far.abort()
        refused = self.near.dial("127.0.0.2:9001")
        for stream, code in [
            (near, phost.Code.ABORTED),
            (refused, phost.Code.NO_LISTENER),
        ]:
            if not stream._channel._buffer:  # it may come with the dial's answer
                stream._channel.poll(select.POLLIN, time.monotonic() + TIMEOUT)
            with stream, self.fails(code):
                stream.sendall(b"lost")

    def test_frozen_agent_holds_no_call_past_its_timeout(self) -> None:
        near, _ = self.connect()
        self.near_agent.send_signal(signal.SIGSTOP)
        os.waitpid(self.near_agent.pid, os.WUNTRACED)
        near.timeout = self.near.timeout = 0.1
        began = time.monotonic()
        self.assertRaises(TimeoutError, self.near.dial, FAR)
        self.assertRaises(TimeoutError, self.near.listen, 1)
        self.assertRaises(TimeoutError, self.near.send, FAR, b"")
        self.assertRaises(TimeoutError, self.near.status)
        self.assertRaises(TimeoutError, near.flush)
        near.close()
        self.assertLess(time.monotonic() - began, 5)

    def test_flush_times_out_though_bytes_keep_arriving(self) -> None:
        near, _ = self.connect()
        near.timeout = 0.05
        stop = time.monotonic() + 3

        def receive(_: float | None) -> tuple[bytes, bytes]:
            self.assertLess(time.monotonic(), stop)
            time.sleep(0.001)
            return b"d", b"x"

        with mock.patch.object(near._channel, "receive", receive):
            self.assertRaises(TimeoutError, near.flush)

    def test_accept_outlasts_an_agent_that_is_slow_to_hang_up(self) -> None:
        self.near.send(FAR, b"lost with the agent")
        os.unlink(str(self.far.path))  # as a stopping agent does first
        accepting = self.threads.submit(self.listener.accept)
        time.sleep(0.05)
        self.far_agent.kill()
        self.restart_far()
        reply = self.threads.submit(self.call)
        with accepting.result() as stream:
            stream.sendall(b"back")
        self.assertEqual(reply.result(), b"back")

    def test_error_keeps_its_numbers_between_processes(self) -> None:
        with self.assertRaises(ConnectionRefusedError) as refused:
            self.near.send("127.0.0.2:9001", b"")
        copy = pickle.loads(pickle.dumps(refused.exception))
        self.assertEqual(copy.errno, errno.ECONNREFUSED)
        self.assertEqual(copy.code, phost.Code.NO_LISTENER)
        self.assertEqual(str(copy), str(refused.exception))

    def test_close_does_not_wait_for_a_reader_and_stream_ends(self) -> None:
        self.near_agent.terminate()
        self.near_agent.wait()
        self.start_agent("127.0.0.1", "peer_timeout=200ms")
        eventually(lambda: answers(self.near))
        near, _ = self.connect()
        poller = select.poll()
        poller.register(near._channel.socket, select.POLLOUT)
        while poller.poll(100):
            near.sendall(bytes(30_000))
        near.close()
        eventually(lambda: self.near.status()["load"]["streams"] == 0)

    def test_errors_are_those_of_sockets(self) -> None:
        with self.assertRaises(ConnectionRefusedError) as refused:
            self.near.dial("127.0.0.2:9001", wait=True)
        self.assertEqual(refused.exception.errno, errno.ECONNREFUSED)
        near, far = self.connect()
        far.abort()
        self.assertRaises(ConnectionResetError, near.recv)
        with self.assertRaises(OSError) as taken:
            self.far.listen(9000)
        self.assertEqual(taken.exception.errno, errno.EADDRINUSE)
        self.restart_far("peer_timeout=200ms")
        eventually(lambda: answers(self.far))
        with self.far.dial("127.0.0.3:9000") as silent:
            self.assertRaises(TimeoutError, silent.recv)
            with self.assertRaises(phost.Error) as again:
                silent.recv()
        self.assertNotIsInstance(again.exception, TimeoutError)
        self.assertEqual(again.exception.errno, errno.ETIMEDOUT)

    def test_any_port_and_distinct_peers(self) -> None:
        with self.far.listen(0) as listener:
            address = f"127.0.0.2:{listener.port}"
            with self.near.dial(address, wait=True), self.near.dial(address):
                with listener.accept() as one, listener.accept() as other:
                    self.assertNotEqual(one.peer, other.peer)

    def test_agent_out_of_descriptors_says_so(self) -> None:
        used = len(os.listdir(f"/proc/{self.near_agent.pid}/fd"))
        for limit in [used + 40, used]:
            resource.prlimit(
                self.near_agent.pid, resource.RLIMIT_NOFILE, (limit, limit)
            )
            with self.assertRaisesRegex(ConnectionRefusedError, "ulimit -n"):
                for _ in range(100):
                    self.stack.callback(self.near.dial(FAR).abort)

    def test_listener_comes_back(self) -> None:
        accepting = self.threads.submit(self.listener.accept)
        self.restart_far()
        reply = self.threads.submit(self.call)
        with accepting.result() as stream:
            stream.sendall(b"back")
        self.assertEqual(reply.result(), b"back")
        self.far_agent.kill()
        with mock.patch("phost._listener.AWAY_SECONDS", 0.1):
            self.assertRaises(phost.NoAgentError, self.listener.accept)

    def test_listener_comes_back_while_nobody_accepts(self) -> None:
        self.near.send(FAR, b"lost with the agent")
        self.far_agent.kill()
        self.restart_far()
        eventually(lambda: answers(self.far) and self.far.status()["load"]["listeners"] == 1)
        self.near.send(FAR, b"back")
        with self.listener.accept() as stream:
            self.assertEqual(stream.recv_all(), b"back")

    def test_closed_or_dropped_listener_leaves_nothing(self) -> None:
        with self.assertWarns(ResourceWarning):
            self.far.listen(9001)
        self.listener.close()
        eventually(lambda: self.far.status()["load"]["listeners"] == 0)
        eventually(lambda: "phost listener" not in [thread.name for thread in threading.enumerate()])

    def test_listener_adds_no_thread_to_a_fork(self) -> None:
        self.run_python(
            "import os, phost, threading\nwith phost.Client().listen(0):\n"
            "    os.fork() or os._exit(0)\n    assert threading.active_count() == 1"
        )

    def test_forking_server(self) -> None:
        near, far = self.connect()

        def reply() -> None:
            self.listener.close()
            with far:
                far.sendall(far.recv().upper())

        join = self.fork(lambda: (near.__exit__(SystemExit), reply()))
        far.close()
        near.sendall(b"hello")
        self.assertEqual(near.recv_all(), b"HELLO")
        join()
        self.connect()
        self.listener.close()
        self.far.listen(9000).close()

    def test_child_that_dies_before_replying_is_no_end_of_file(self) -> None:
        near, far = self.connect()
        join = self.fork(far.recv)
        far.close()
        near.sendall(b"hello")
        join()
        with self.fails(phost.Code.ABORTED):
            near.recv()

    def test_child_that_only_holds_a_copy_changes_nothing(self) -> None:
        near, far = self.connect()
        near.sendall(b"whole")
        wake, waker = os.pipe()
        join = self.fork(lambda: os.read(wake, 1))
        near.close()
        os.write(waker, b"x")
        join()
        self.assertEqual(far.recv_all(), b"whole")
        os.close(wake)
        os.close(waker)

    def test_forked_workers_share_a_listener_through_a_restart(self) -> None:
        def serve() -> None:
            for _ in range(10):
                with self.listener.accept() as stream:
                    stream.sendall(b"%d" % os.getpid())

        joins = [self.fork(serve) for _ in range(3)]
        replies = [self.call() for _ in range(5)]
        self.restart_far()
        replies += [self.call() for _ in range(25)]
        for join in joins:
            join()
        self.assertEqual([replies.count(pid) for pid in set(replies)], [10] * 3)
