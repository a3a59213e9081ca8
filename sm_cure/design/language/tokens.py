"""Text as tokens and bracketed groups. Python's tokenizer cuts it up, and R's few longer tokens are joined again."""

from __future__ import annotations

import io
import re
import tokenize
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from patsy.tokens import pretty_untokenize

CACHED = 65_536
"""How many expressions stay parsed: enough for all those of the widest formula."""
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_LAYOUT = {tokenize.NEWLINE, tokenize.NL, tokenize.INDENT, tokenize.DEDENT, tokenize.ENDMARKER}
_NAME = re.compile(r"((splines|survival|stats|base)::)?[\w.]+")
_R_OPERATOR = re.compile(r"%in%|%/%|%%")
_R_INTEGER = re.compile(r"\d+L\b")


@dataclass(frozen=True)
class Token:
    """`kind` is that of `tokenize`. A dotted name, or one in backticks, is one NAME."""

    kind: int
    text: str
    start: int
    stop: int

    @property
    def is_name(self) -> bool:
        return self.kind == tokenize.NAME


@dataclass(frozen=True)
class Group:
    """What stands between a pair of brackets. Its `text` is the opening one."""

    text: str
    items: tuple[Item, ...]
    start: int
    stop: int
    is_name = False


Item = Token | Group
Items = Sequence[Item]


def _python_tokens(text: str) -> Iterator[Token]:
    """Python's own tokens. Later versions cut up an f-string, which is here one STRING."""
    depth, opened = 0, 0
    try:
        for kind, string, (_, start), (_, stop), _ in tokenize.generate_tokens(io.StringIO(text).readline):
            name = tokenize.tok_name[kind]
            if name == "FSTRING_START":
                depth, opened = depth + 1, opened if depth else start
            elif name == "FSTRING_END":
                depth -= 1
                if not depth:
                    yield Token(tokenize.STRING, text[opened:stop], opened, stop)
            elif not depth and kind not in _LAYOUT and string.strip():
                yield Token(tokenize.OP if kind == tokenize.ERRORTOKEN else kind, string, start, stop)
    except (tokenize.TokenError, SyntaxError) as error:
        if "EOF in multi-line" not in str(error):  # that is an open bracket, which `read` reports
            raise ValueError(f"Cannot read {text!r}: {error.args[0]}. Check its quotes.") from None


def _without_backticks(text: str) -> str:
    """The text, with each name in backticks replaced by a string of the same length."""
    while "`" in text:
        start = next((token.start for token in _python_tokens(text) if token.text == "`"), -1)
        stop = text.find("`", start + 1) + 1
        if start < 0 or not stop:
            break
        text = f"{text[:start]}'{'_' * (stop - start - 2)}'{text[stop:]}"
    return text


def _tokens(text: str) -> Iterator[Token]:
    masked, reached, previous = _without_backticks(text), 0, ""
    for token in _python_tokens(masked):
        if token.start < reached:
            continue
        if token.kind == tokenize.COMMENT or token.text in ("'", '"', "`"):
            raise ValueError(f"The quotes in {text!r} do not match, or it has a # outside them.")
        pattern = {tokenize.NAME: _NAME, tokenize.NUMBER: _R_INTEGER}.get(token.kind, _R_OPERATOR)
        longer = None if previous == "." else pattern.match(masked, token.start)
        reached = max(token.stop, longer.end() if longer else 0)
        previous = text[token.start : reached]
        yield Token(tokenize.NAME if previous[0] == "`" else token.kind, previous, token.start, reached)


@lru_cache(maxsize=CACHED)
def read(text: str) -> tuple[Item, ...]:
    """The tokens and groups that stand outside all brackets."""
    unmatched = ValueError(f"The brackets in {text!r} do not match.")
    open_groups: list[tuple[Token, list[Item]]] = []
    items: list[Item] = []
    for token in _tokens(re.sub(r"[\r\n]", " ", text)):
        if token.text in _CLOSING:
            open_groups.append((token, items))
            items = []
        elif token.text in _CLOSING.values():
            if not open_groups or _CLOSING[open_groups[-1][0].text] != token.text:
                raise unmatched
            opening, outer = open_groups.pop()
            outer.append(Group(opening.text, tuple(items), opening.start, token.stop))
            items = outer
        else:
            items.append(token)
    if open_groups:
        raise unmatched
    return tuple(items)


def source(text: str, items: Items) -> str:
    """The stretch of `text` that the items were read from."""
    return text[items[0].start : items[-1].stop] if items else ""


def flattened(items: Items) -> Iterator[Token]:
    """Every token, brackets included."""
    for item in items:
        if isinstance(item, Token):
            yield item
        else:
            yield Token(tokenize.OP, item.text, item.start, item.start + 1)
            yield from flattened(item.items)
            yield Token(tokenize.OP, _CLOSING[item.text], item.stop - 1, item.stop)


def label(items: Items) -> str:
    """The items as they are written in a parameter's name, with patsy's spacing."""
    return pretty_untokenize(
        (token.kind, f" {token.text} " if _R_OPERATOR.fullmatch(token.text) else token.text)
        for token in flattened(items)
    )


def split(items: Items, marks: Collection[str]) -> list[tuple[str, list[Item]]]:
    """The runs of items between `marks`, each with the mark before it."""
    runs: list[tuple[str, list[Item]]] = [("", [])]
    for item in items:
        if item.text in marks:
            runs.append((item.text, []))
        else:
            runs[-1][1].append(item)
    return runs


def has(items: Items, marks: Collection[str]) -> bool:
    return any(item.text in marks for item in items)


def has_name(items: Items) -> bool:
    return any(token.is_name for token in flattened(items))


def inside(items: Items, function: str = "", bracket: str = "(") -> Items | None:
    """What stands in the brackets, if the items are just `function(...)`."""
    expected = [function, bracket] if function else [bracket]
    if [item.text.rpartition("::")[2] for item in items] == expected and isinstance(items[-1], Group):
        return items[-1].items
    return None
