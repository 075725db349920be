"""A scratch copy of Figure 4's modules, to change and to port."""

import shutil
import tempfile
import unittest
from pathlib import Path

from checking.sources import SPEC
from porting.generate import port
from porting.tokens import PortError

ON_PUT = r"OnPut(k, v) == table[k] = {} /\ size' = size + 1"


class PortTest(unittest.TestCase):
    def setUp(self) -> None:
        self.directory = Path(tempfile.mkdtemp())
        self.addCleanup(shutil.rmtree, self.directory)
        self.reset()

    def reset(self) -> None:
        shutil.copytree(SPEC / "figure4", self.directory, dirs_exist_ok=True)

    def path(self, module: str) -> Path:
        return self.directory / f"{module}.tla"

    def edit(self, module: str, old: str, new: str) -> None:
        text = self.path(module).read_text()
        self.assertIn(old, text)
        self.path(module).write_text(text.replace(old, new, 1))

    def add(self, definitions: str) -> None:
        self.edit("Size", ON_PUT, f"{ON_PUT}\n{definitions}")

    def port(self) -> str:
        """The ported module, with single spaces for all its white space."""
        return " ".join(port(self.path("Log"), self.path("Size"), self.path("LogMapping")).text.split())

    def refusal(self) -> str:
        with self.assertRaises(PortError) as caught:
            self.port()
        return str(caught.exception).replace(f"{self.directory}/", "")

    def assert_refuses(self, module: str, cases: list[tuple[str, str, str]]) -> None:
        """Each case is a text in `module`, what replaces it, and a part of the message."""
        for old, new, message in cases:
            with self.subTest(new):
                self.reset()
                self.edit(module, old, new)
                refusal = self.refusal()
                self.assertIn(message, refusal)
                self.assertRegex(refusal, r"^\w+\.tla:(\d+:)? ")
