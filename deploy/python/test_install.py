"""Tests that pip installs the whole package."""

import os
import pathlib
import shutil
import subprocess
import tempfile
import unittest

from test_support import HERE

# Debian's, whose pip, setuptools and wheel need no index.
PYTHON = "/usr/bin/python3"


class InstallTest(unittest.TestCase):
    def test_pip_installs_every_file(self):
        if not shutil.which(PYTHON) or subprocess.run([PYTHON, "-c", "import setuptools, wheel, pip"]).returncode:
            (self.fail if os.environ.get("CI") else self.skipTest)(f"{PYTHON} lacks pip, setuptools or wheel")
        with tempfile.TemporaryDirectory() as folder:
            source, target = pathlib.Path(folder, "source"), pathlib.Path(folder, "target")
            shutil.copytree(HERE, source, ignore=shutil.ignore_patterns("__pycache__", "build", "*.egg-info"))
            flags = ["-qq", "--no-index", "--no-build-isolation", "--no-compile", "--disable-pip-version-check"]
            subprocess.run([PYTHON, "-m", "pip", "install", *flags, "--target", target, source], check=True)
            wanted, got = ({path.relative_to(top) for path in top.glob("phost/**/*")} for top in (source, target))
            self.assertEqual(got, wanted)
            self.assertEqual([path.name for path in target.iterdir() if path.suffix != ".dist-info"], ["phost"])
            subprocess.run([PYTHON, "-Ec", "import phost.aio"], cwd=target, check=True)
