"""Builds the package for pip, with the hooks of PEP 517 and PEP 660.

A library would have to be fetched from an index, which hosts in a datacenter often cannot reach.
"""

from __future__ import annotations

import base64
import hashlib
import io
import pathlib
import tarfile
import zipfile

_VERSION = "0.1.0"
_NAME = f"phost-{_VERSION}"
_METADATA = f"""\
Metadata-Version: 2.1
Name: phost
Version: {_VERSION}
Summary: Streams and calls over the phost datacenter transport, through the agent on this host
License: Apache-2.0
Requires-Python: >=3.8
""".encode()
_WHEEL = b"Wheel-Version: 1.0\nGenerator: phost\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
_PACKAGE = "phost/**/*.py", "phost/py.typed"
_HERE = pathlib.Path(__file__).resolve().parent


def build_wheel(wheel_directory: str, config_settings: object = None, metadata_directory: object = None) -> str:
    return _write_wheel(wheel_directory, _read(*_PACKAGE))


def build_editable(wheel_directory: str, config_settings: object = None, metadata_directory: object = None) -> str:
    return _write_wheel(wheel_directory, {"phost.pth": bytes(_HERE) + b"\n"})


def build_sdist(sdist_directory: str, config_settings: object = None) -> str:
    path = pathlib.Path(sdist_directory, f"{_NAME}.tar.gz")
    with tarfile.open(path, "w:gz") as archive:
        for name, data in {**_read(*_PACKAGE, "pyproject.toml", "build_backend.py"), "PKG-INFO": _METADATA}.items():
            entry = tarfile.TarInfo(f"{_NAME}/{name}")
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))
    return path.name


def _read(*patterns: str) -> dict[str, bytes]:
    paths = sorted(path for pattern in patterns for path in _HERE.glob(pattern))
    return {str(path.relative_to(_HERE)): path.read_bytes() for path in paths}


def _write_wheel(folder: str, files: dict[str, bytes]) -> str:
    info = f"{_NAME}.dist-info"
    files = {**files, f"{info}/METADATA": _METADATA, f"{info}/WHEEL": _WHEEL}
    record = "".join(f"{name},sha256={_digest(data)},{len(data)}\n" for name, data in files.items())
    files[f"{info}/RECORD"] = f"{record}{info}/RECORD,,\n".encode()
    path = pathlib.Path(folder, f"{_NAME}-py3-none-any.whl")
    with zipfile.ZipFile(path, "w") as archive:
        for name, data in files.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16  # a plain file that all may read
            archive.writestr(entry, data)
    return path.name


def _digest(data: bytes) -> str:
    return base64.urlsafe_b64encode(hashlib.sha256(data).digest()).decode().rstrip("=")
