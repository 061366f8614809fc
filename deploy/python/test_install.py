"""Tests each way to install the client."""

import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
import unittest

import build_backend
from test_support import FAR, HERE, TIMEOUT, AgentsTest, echo

GENERATOR = "scripts/release/single_file.py"

PROGRAM = f"""
import phost, sys, threading
assert phost.__file__.endswith("phost.py")
client = phost.Client(sys.argv[1])
with client.dial("{FAR}") as stream:
    stream.sendall(b"hello")
    stream.close_write()
    assert stream.recv_all() == b"hello"
with client.listen(1) as listener:
    threading.Thread(target=phost.serve, args=[listener, lambda request: request.data.upper()]).start()
    assert client.call("127.0.0.1:1", b"hello") == b"HELLO"
"""


class PipTest(unittest.TestCase):
    def setUp(self):
        if subprocess.run([sys.executable, "-c", "import pip"]).returncode:
            (self.fail if os.environ.get("CI") else self.skipTest)(f"{sys.executable} lacks pip")
        folder = tempfile.TemporaryDirectory()
        self.addCleanup(folder.cleanup)
        self.folder = pathlib.Path(folder.name)
        self.target = self.folder / "target"

    def install(self, *source):
        """Install with no index, and return the files of the package."""
        flags = ["-qq", "--no-index", "--no-compile", "--no-cache-dir", "--disable-pip-version-check"]
        subprocess.run([sys.executable, "-m", "pip", "install", *flags, "--target", self.target, *source], check=True)
        files = package_files(self.target)
        program = "import site, sys; site.addsitedir(sys.argv[1]); import phost.aio"
        subprocess.run([sys.executable, "-BISc", program, self.target], check=True)
        return files

    def test_folder(self):
        self.assertEqual(self.install(HERE), package_files(HERE))
        self.assertEqual([path.name for path in self.target.iterdir() if path.suffix != ".dist-info"], ["phost"])

    def test_source_archive(self):
        self.assertEqual(self.install(self.folder / build_backend.build_sdist(self.folder)), package_files(HERE))

    def test_editable(self):
        self.assertEqual(self.install(self.folder / build_backend.build_editable(self.folder)), set())


def package_files(top):
    return {path.relative_to(top) for path in top.glob("phost/**/*") if "__pycache__" not in path.parts}


class SingleFileTest(AgentsTest):
    def test_is_up_to_date(self):
        wanted = subprocess.check_output([sys.executable, HERE.parent.parent / GENERATOR])
        self.assertTrue((HERE / "phost.py").read_bytes() == wanted, f"run {GENERATOR} >deploy/python/phost.py")

    def test_copy_works_alone(self):
        shutil.copy(HERE / "phost.py", self.folder)
        self.threads.submit(lambda: echo(self.listener.accept()))
        subprocess.run([sys.executable, "-ESc", PROGRAM, self.near.path], cwd=self.folder, check=True, timeout=TIMEOUT)
