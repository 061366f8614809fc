#!/usr/bin/env python3
"""Prints the Python client, without phost.aio, as one module for programs to copy.

usage: scripts/release/single_file.py >deploy/python/phost.py
"""

from __future__ import annotations

import ast
import collections
import pathlib
import re
import sys

PACKAGE = pathlib.Path(__file__).resolve().parents[2] / "deploy/python/phost"
NOTICE = "# Code generated from the package phost by scripts/release/single_file.py. DO NOT EDIT."
DOCSTRING = '"""The client of phost in one file. It has all of the package but phost.aio. See docs/python.md."""'


class Joiner:
    """Puts modules in one namespace, each after those that it imports."""

    def __init__(self) -> None:
        self.modules: set[str] = set()  # of the standard library
        self.names: dict[str, set[str]] = collections.defaultdict(set)  # imported from those
        self.sections: dict[str, str] = {}
        self.defined: set[str] = set()

    def add(self, module: str) -> None:
        if module in self.sections:
            return
        source = (PACKAGE / f"{module}.py").read_text()
        lines, aliases = source.splitlines(), []
        _, *nodes = ast.parse(source).body  # after the docstring
        for node in nodes:
            if isinstance(node, ast.Import):
                self.modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                aliases += self.follow(node)
            elif lines[node.lineno - 1] != "if TYPE_CHECKING:":
                break
            body_start = node.end_lineno
        self.define(module, nodes)
        body = "\n".join(lines[body_start:]).strip()
        for alias in aliases:
            body = re.sub(rf"\b{alias}\.(?=\w)", "", body)
        self.sections[module] = f"# {module}.py\n\n{body}"

    def follow(self, node: ast.ImportFrom) -> list[str]:
        """Take in what is imported, and return the names under which it makes the package's modules known."""
        if not node.level:
            self.names[str(node.module)].update(alias.name for alias in node.names if alias.name != "TYPE_CHECKING")
        elif node.module:
            self.add(node.module)
        else:
            for alias in node.names:
                self.add(alias.name)
            return [alias.asname or alias.name for alias in node.names]
        return []

    def define(self, module: str, nodes: list[ast.stmt]) -> None:
        for name in (name for node in nodes for name in defined_by(node)):
            if name in self.defined:
                sys.exit(f"{module}.py defines {name}, as another module does: rename one")
            self.defined.add(name)

    def text(self) -> str:
        imports = [f"from {module} import {', '.join(sorted(names))}" for module, names in sorted(self.names.items())]
        imports[1:1] = ["", *(f"import {module}" for module in sorted(self.modules))]  # after __future__
        return "\n\n\n".join(["\n".join([NOTICE, DOCSTRING, "", *imports]), *self.sections.values()])


def defined_by(node: ast.stmt) -> list[str]:
    if isinstance(node, (ast.FunctionDef, ast.ClassDef)):
        return [node.name]
    return [part.id for part in ast.walk(node) if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)]


if __name__ == "__main__":
    joiner = Joiner()
    joiner.add("__init__")
    print(joiner.text())
