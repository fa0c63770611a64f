"""A regular expression as a Thompson automaton, which never backtracks whatever the pattern.

Python's own parser reads the pattern, so its syntax and meaning are those of `re.fullmatch`.
"""

import re
from collections.abc import Iterable
from importlib import import_module
from typing import Any

from fedocr.core.errors import UserError

MAX_NODES = 2000
ACCEPT = 0
_PARSER: Any = import_module("re._parser")  # Private, but the only parser that agrees with `re`.
_CATEGORIES = {"DIGIT": "d", "SPACE": "s", "WORD": "w"}
_UNSUPPORTED = {
    "GROUPREF": "a back-reference",
    "GROUPREF_EXISTS": "a conditional group",
    "ASSERT": "a look-ahead or look-behind",
    "ASSERT_NOT": "a look-ahead or look-behind",
    "AT": "a word boundary, or ^ or $ in the middle",
    "ATOMIC_GROUP": "an atomic group",
    "POSSESSIVE_REPEAT": "a possessive repeat",
}


class PatternGraph:
    """A node with a test takes one matching character; one without passes to any successor."""

    def __init__(self, pattern: str) -> None:
        self._pattern = pattern
        self.tests: list[re.Pattern[str] | None] = [None]
        self.successors: list[list[int]] = [[]]
        try:
            tree = _PARSER.parse(pattern)
            self.start = self._sequence(tree, ACCEPT, tree.state.flags, True, True)
        except (re.error, OverflowError, RecursionError) as error:
            raise UserError(
                f"The pattern {pattern} is not a valid regular expression: {error}. "
                r"An amount, for example, is '\d+\.\d\d'."
            ) from None

    def closure(self, nodes: Iterable[int]) -> frozenset[int]:
        """The tests, and the accepting node, that `nodes` reach without taking a character."""
        seen, pending = set(), list(nodes)
        while pending:
            if (node := pending.pop()) not in seen:
                seen.add(node)
                if self.tests[node] is None:
                    pending += self.successors[node]
        return frozenset(node for node in seen if node == ACCEPT or self.tests[node])

    def _node(self, test: re.Pattern[str] | None, *successors: int) -> int:
        if len(self.tests) >= MAX_NODES:
            raise UserError(
                f"The pattern {self._pattern[:80]} expands to more than {MAX_NODES} steps. "
                "Use smaller repeat counts, + or *, or a word list."
            )
        self.tests.append(test)
        self.successors.append(list(successors))
        return len(self.tests) - 1

    def _sequence(self, items: Any, then: int, flags: int, first: bool, last: bool) -> int:
        """Built backwards from `then`. `first` and `last` say where an anchor is harmless."""
        for index in reversed(range(len(items))):
            kind, value = items[index][0].name, items[index][1]
            edges = (first and index == 0, last and index == len(items) - 1)
            if kind == "AT" and edges[0] and value.name.startswith("AT_BEGINNING"):
                continue
            if kind == "AT" and edges[1] and value.name.startswith("AT_END"):
                continue
            if kind == "SUBPATTERN":
                then = self._sequence(value[3], then, (flags | value[1]) & ~value[2], *edges)
            elif kind == "BRANCH":
                options = [self._sequence(option, then, flags, *edges) for option in value[1]]
                then = self._node(None, *options)
            elif kind in ("MAX_REPEAT", "MIN_REPEAT"):
                then = self._repeat(value[0], value[1], value[2], then, flags)
            elif kind in ("LITERAL", "NOT_LITERAL", "ANY", "IN"):
                source = "." if kind == "ANY" else f"[{_class_body(kind, value)}]"
                then = self._node(re.compile(source, flags & (re.I | re.S | re.A)), then)
            else:
                raise UserError(
                    f"The pattern {self._pattern} has {_UNSUPPORTED.get(kind, kind.lower())}, "
                    "which cannot guide a search. Use characters, classes, groups, | and repeats."
                )
        return then

    def _repeat(self, least: int, most: int, body: Any, then: int, flags: int) -> int:
        entry = then
        if most == _PARSER.MAXREPEAT:
            entry = self._node(None, then)
            self.successors[entry].append(self._sequence(body, entry, flags, False, False))
        else:
            for _ in range(most - least):
                entry = self._node(None, then, self._sequence(body, entry, flags, False, False))
        for _ in range(least):  # A node each time, so that even an empty body meets the limit.
            entry = self._node(None, self._sequence(body, entry, flags, False, False))
        return entry


def _class_body(kind: str, value: Any) -> str:
    match kind:
        case "IN":
            return "".join(_class_body(member.name, detail) for member, detail in value)
        case "NEGATE":
            return "^"
        case "RANGE":
            return rf"\U{value[0]:08x}-\U{value[1]:08x}"
        case "CATEGORY":
            letter = _CATEGORIES[value.name.rpartition("_")[2]]
            return "\\" + (letter.upper() if "_NOT_" in value.name else letter)
        case "NOT_LITERAL":
            return rf"^\U{value:08x}"
    return rf"\U{value:08x}"
