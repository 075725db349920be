"""TLA+ text as tokens that know where they came from."""

import codecs
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

OPENERS = {"(": ")", "[": "]", "{": "}", "<<": ">>"}

_HEADER = re.compile(r"-{4,}\s*MODULE\b")
_NAME = re.compile(r"\w*[A-Za-z]\w*", re.ASCII)
_COMMENT_MARK = re.compile(r"\(\*|\*\)")
_GAP = re.compile(r"\s+|\\\*.*", re.ASCII)
_TOKEN = re.compile(
    r""" "(?:[ !\#-\[\]-~]|\\.)*" | -{4,} | ={4,} | \w+ | \\[A-Za-z]+
       | \|-> | <=> | << | >> | == | => | <- | \.\. | /\\ | \\/ | [!\#-~] """,
    re.ASCII | re.VERBOSE,
)


class PortError(Exception):
    """Input that cannot be ported. The message says where, and why."""


@dataclass(frozen=True, eq=False)
class Token:
    text: str
    path: Path
    line: int
    spaced: bool
    """Whether white space or a comment comes before it."""

    def is_name(self) -> bool:
        return _NAME.fullmatch(self.text) is not None

    def error(self, message: str) -> PortError:
        return PortError(f"{self.path}:{self.line}: {message}")


Tokens = Sequence[Token]


def read(path: Path) -> Tokens:
    """The tokens from the module's header up to its closing line."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise PortError(f"{path}: cannot read it: {error.strerror}") from error
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) or b"\0" in data:
        raise PortError(f"{path}: it is UTF-16 or not text, which TLC cannot read; save it as UTF-8")
    # Only comments may hold more than ASCII, so their encoding does not matter.
    text = re.sub(r"\r\n?", "\n", data.decode(errors="replace"))
    tokens = list(_scan(text, path))
    _check_brackets(tokens)
    return tokens


def _scan(text: str, path: Path) -> Iterator[Token]:
    header = _HEADER.search(text)
    if not header:
        raise PortError(f"{path}: no line such as `---- MODULE {path.stem} ----` begins a module")
    at, spaced = header.start(), False
    while at < len(text):
        here = Token(text[at], path, text.count("\n", 0, at) + 1, spaced)
        if text.startswith("(*", at):
            at, spaced = _comment_end(text, at, here), True
        elif gap := _GAP.match(text, at):
            at, spaced = gap.end(), True
        elif match := _TOKEN.match(text, at):
            if match[0].startswith("===="):
                return
            yield Token(match[0], path, here.line, spaced)
            at, spaced = match.end(), False
        elif here.text == '"':
            raise here.error("this string does not end on its line, or is not ASCII")
        else:
            raise here.error(f"U+{ord(here.text):04X} is not part of TLA+'s ASCII syntax")
    raise PortError(f"{path}: no line of `====` ends the module")


def _comment_end(text: str, start: int, opener: Token) -> int:
    depth = 0
    for mark in _COMMENT_MARK.finditer(text, start):
        depth += 1 if mark[0] == "(*" else -1
        if depth == 0:
            return mark.end()
    raise opener.error("this comment is never closed")


def _check_brackets(tokens: Tokens) -> None:
    unclosed: list[Token] = []
    for token in tokens:
        if token.text in OPENERS:
            unclosed.append(token)
        elif token.text in OPENERS.values():
            if not unclosed:
                raise token.error(f"this `{token.text}` closes nothing")
            opener = unclosed.pop()
            if OPENERS[opener.text] != token.text:
                raise token.error(f"this `{token.text}` closes the `{opener.text}` of line {opener.line}")
    if unclosed:
        raise unclosed[-1].error(f"this `{unclosed[-1].text}` is never closed")


def nesting(token: Token) -> int:
    return (token.text in OPENERS) - (token.text in OPENERS.values())


def partner(tokens: Tokens, at: int) -> int:
    """Where the bracket is that pairs with the one at `at`, or `at` if that is no bracket."""
    direction = depth = nesting(tokens[at])
    while depth:
        at += direction
        depth += nesting(tokens[at])
    return at


def split(tokens: Tokens, separator: str) -> list[Tokens]:
    """The parts between the separators that are outside all brackets. None is empty."""
    parts: list[list[Token]] = [[]]
    depth = 0
    for token in tokens:
        depth += nesting(token)
        if depth == 0 and token.text == separator:
            parts.append([])
        else:
            parts[-1].append(token)
    return [part for part in parts if part]


def names(tokens: Tokens) -> Iterator[Token]:
    """The names that an expression uses. A record's fields and an instance's members are not among them."""
    texts = ["", *(token.text for token in tokens), ""]
    for before, token, after in zip(texts, tokens, texts[2:]):
        is_field = before == "." or (before in ("[", ",") and after in ("|->", ":"))
        if token.is_name() and not is_field and before != "!":
            yield token


def render(tokens: Tokens, renamed: dict[Token, str] | None = None) -> str:
    """An expression, on one line."""
    return "".join(" " * token.spaced + (renamed or {}).get(token, token.text) for token in tokens).strip()
