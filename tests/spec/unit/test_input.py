"""Files as people save them, and mistakes in them."""

import subprocess
import sys
from contextlib import suppress

from checking.sources import SPEC
from porting.tokens import PortError, read

from .support import ON_PUT, PortTest


class Files(PortTest):
    def test_line_ends_marks_and_code_pages_make_no_difference(self) -> None:
        expected = self.port()
        text = self.path("Size").read_text().replace("its values", "its valués")
        for data in (
            text.replace("\n", "\r\n").encode(),
            text.replace("\n", "\n\t").encode("utf-8-sig"),
            f"A title\n{text}A footer".encode("cp1252"),
        ):
            self.path("Size").write_bytes(data)
            self.assertEqual(self.port(), expected)

    def test_utf_16_and_missing_files_are_named(self) -> None:
        self.path("Size").write_text(self.path("Size").read_text(), encoding="utf-16")
        self.assertIn("Size.tla: it is UTF-16", self.refusal())
        self.path("Size").unlink()
        self.assertIn("Size.tla: cannot read it", self.refusal())

    def test_the_loss_of_any_token_is_a_result_or_a_message(self) -> None:
        for module in ("Size", "LogMapping"):
            self.reset()
            tokens = read(self.path(module))
            for lost in tokens:
                lines = [" ".join(t.text for t in tokens if t.line == line and t is not lost) for line in range(20)]
                self.path(module).write_text("\n".join([*lines, "===="]))
                with suppress(PortError):
                    self.port()

    def test_the_command_prints_a_module_or_fails_with_a_message(self) -> None:
        command = [sys.executable, str(SPEC / "port"), "Log.tla", "Size.tla"]
        good, bad = (
            subprocess.run([*command, *options], cwd=self.directory, capture_output=True, text=True, check=False)
            for options in (["--mapping", "LogMapping.tla"], [])
        )
        self.assertEqual((good.returncode, good.stdout), (0, (SPEC / "ported" / "LogSize.tla").read_text()))
        self.assertEqual((bad.returncode, bad.stdout, bad.stderr), (1, "", "Size.tla:1: Size must extend Log\n"))


class Mistakes(PortTest):
    def test_in_syntax(self) -> None:
        self.assert_refuses(
            "Size",
            [
                ("MODULE Size", "Size", "no line such as `---- MODULE Size ----`"),
                ("MODULE Size", "MODULE", "the header should read"),
                ("=" * 80, "", "no line of `====` ends the module"),
                ("*)", "", "Size.tla:2: this comment is never closed"),
                ("table[k] = {}", "table[k) = {}", "Size.tla:8: this `)` closes the `[` of line 8"),
                ("size = 0", 'size = "0', "this string does not end"),
                ("/\\", "∧", "U+2227 is not part of TLA+'s ASCII syntax"),
                ("size = 0", "LET z == 0 size = z", "`LET` without its `IN`"),
                ("size = 0", "", "the definition of `AddedInit` is empty"),
                ("VARIABLE size", "VARIABLE size count", "takes plain names"),
                ("VARIABLE size", "VARIABLE size, output", "`output` is already declared or defined at Store.tla:5"),
                ("AddedInit ==", "a ++ b ==", "a definition must start its line"),
                ("AddedInit ==", "LOCAL AddedInit ==", "does not support `LOCAL`"),
                ("EXTENDS Store", "EXTENDS Shop", "there is no Shop.tla"),
                ("EXTENDS Store", "EXTENDS Size", "Size extends itself"),
            ],
        )

    def test_in_an_addition(self) -> None:
        self.assert_refuses(
            "Size",
            [
                ("OnPut", "OnPutt", "`OnPutt` names no step of Store, which has Put, Get"),
                ("OnPut", "onPut", "`onPut` is an action, but is neither"),
                ("OnPut(k, v)", "OnPut(k)", "`OnPut` has 1 parameter(s) here, but the step is `Put(k, v)`"),
                ("size' =", "sise' =", "`OnPut` primes `sise`, which is not a variable"),
                ("AddedInit", "Start", "Size does not define `AddedInit`"),
                ("VARIABLE size", "VARIABLE size, count", "`AddedInit` gives `count` no value"),
                ("VARIABLE size", "VARIABLE size\nCONSTANT Length", "Log.tla:4: `Length` is also needed for Size"),
                (ON_PUT, "AddedNext == size' = 0", "each disjunct of `AddedNext` must read"),
                (ON_PUT, "AddedNext == Reset", "`Reset` is not defined"),
                (ON_PUT, "Read == size' = 0\nAddedNext == Read", "two of `ReadWithSize`"),
            ],
        )

    def test_in_a_mapping(self) -> None:
        reads = r"/\ \A i \in Index : Read(i) => AsStore!Get(i)"
        self.assert_refuses(
            "LogMapping",
            [
                ("EXTENDS Log", "EXTENDS Integers", "LogMapping must extend Log"),
                ("table == logs", "", "Store's `table` is not mapped"),
                ("Key == Index", "", "Store's `Key` is not mapped"),
                ("table == logs", "VARIABLE table", "a mapping has no variables of its own"),
                ("AsStore == INSTANCE Store", "", "this has 0"),
                ("INSTANCE Store", "INSTANCE Store WITH table <- logs", "write `INSTANCE Abstract` alone"),
                (reads, "", "`Steps` does not say what Log's `Read` implies"),
                (reads, f"{reads}\n    {reads}", "`Read` is mapped twice"),
                ("Read(i)", "Peek(i)", "`Peek` is not a step of Log"),
                ("Get(i)", "Fetch(i)", "`Fetch` is not a step of Store"),
                ("Get(i)", "Get(i, i)", "`Get` has 2 parameter(s) here"),
                ("Read(i)", "Read(i + 1)", "must be distinct names"),
                ("Write(i, v)", "Write(i, i)", "must be distinct names"),
                ("AsStore!Get", "Get", "each conjunct of `Steps` must read"),
            ],
        )
