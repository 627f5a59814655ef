"""Alphabetical order as R has it in an English locale, which is Unicode's default collation.

Letters decide first, then accents, then case. Spaces, punctuation and symbols come before digits.
"""

import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from glmmbin._arrays import Index

# Each in the order in which R 4 sorts them with ICU.
_SIGNS = (
    "\t\n\r _-\u2013\u2014,;:!¡?¿.·'\u2018\u2019\"\u201c\u201d«»()[]{}§¶@*/\u2044\\&#%‰`\xb4^¯¨°©®"
    "+±÷\xd7<=>¬|¦~\u2212≤≥¤¢$£¥€"
)
_ACCENTS = (
    "\u0301\u0300\u0306\u0302\u030c\u030a\u0308\u030b\u0303\u0307\u0338\u0327\u0328\u0304\u0335"
)
# Letters that Unicode does not decompose, as they sort. The last code point follows every letter.
_SPELT = {
    "æ": "a\u036fe", "œ": "o\u036fe", "ß": "s\u036fs", "ø": "o\u0338", "đ": "d\u0335",
    "ð": "d\u036f", "ħ": "h\u0335", "ł": "l\u0335", "\u0131": "i\U0010ffff", "ŋ": "n\U0010ffff",
    "ŧ": "t\U0010ffff", "й": "и\U0010ffff",
}  # fmt: skip


def _parts(character: str) -> str:
    lower = character.lower()
    if character in _SIGNS or lower in _SPELT:
        return _SPELT.get(lower, character)
    return unicodedata.normalize("NFKD", lower)


def _is_accent(character: str) -> bool:
    return "\u0300" <= character <= "\u036f"


def _letter(part: str) -> str:
    if _is_accent(part):
        return ""
    if part in _SIGNS:
        return "\1" + chr(_SIGNS.index(part))
    return "\2" + part if unicodedata.category(part)[0] in "PSZ" else part


def _accent(part: str) -> str:
    if not _is_accent(part):
        return "\0"
    return chr(1 + _ACCENTS.index(part)) if part in _ACCENTS else part


class _Weights(dict[int, str]):
    """A table for `str.translate` that fills itself."""

    def __init__(self, weigh: Callable[[str], str]) -> None:
        self._weigh = weigh

    def __missing__(self, code: int) -> str:
        return self.setdefault(code, "".join(map(self._weigh, _parts(chr(code)))))


_LETTERS, _MARKS = _Weights(_letter), _Weights(_accent)


def letters(name: str) -> str:
    """The key that sorts text before its accents and case have a say."""
    return name.translate(_LETTERS)


def alphabetical(names: Sequence[str] | np.ndarray) -> Index:
    """The positions of distinct labels, in order."""
    keys, order = [letters(name) for name in names], list(range(len(names)))
    if len(set(keys)) < len(keys):
        order.sort(
            key=lambda k: (names[k].translate(_MARKS), list(map(str.isupper, names[k])), names[k])
        )
    order.sort(key=keys.__getitem__)
    return np.array(order, int)
