"""From the text of a formula to a syntax tree. Python's parser reads the grammar; nothing is ever run."""

import ast
import re
import unicodedata
from collections.abc import Container
from dataclasses import dataclass, field

from lightning_pmsm.errors import InputError, shorten

MAX_NESTING = 40

_PASTED = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u200b\u2060\u00ad", "")
    | {"\u00f7": "/", "\u2044": "/", "\u2215": "/", "\u00bd": "(1/2)", "\u00bc": "(1/4)", "\u00be": "(3/4)"}
    | {"\u2264": "<=", "\u2265": ">=", "\u2a7d": "<=", "\u2a7e": ">="}
)
_SUPERSCRIPT = re.compile("\u207b?[\u2070\u00b9\u00b2\u00b3\u2074-\u2079]+")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>[^\W\d]\w*(?: *\.{2,3} *\w+)?)"
    r"|(?P<sign>\*\*|[<>]=?|[=!]=|&&?|\|\||(?<=\))\s*\|(?=\s*\()|[-+*/%^(),\[\]])|\S"
)
_IN_PYTHON = {"^": "**", "&": "and", "&&": "and", "|": "or", "||": "or"}
_KEYWORDS = ("if", "else", "and", "or", "not")
_OPENING, _CLOSING = ("(", "["), (")", "]")


def normalised(text: str) -> str:
    """Replace pasted signs and look-alike letters by their plain forms."""
    text = _SUPERSCRIPT.sub(lambda m: f"^({unicodedata.normalize('NFKC', m[0])})", text)
    return unicodedata.normalize("NFKC", text.translate(_PASTED)).translate(_PASTED).strip()


def sides(text: str, places: bool = False) -> list[str]:
    """Split an equation at each = or == that is no part of a comparison, nor of any `places` such as u(x=0)."""
    text, parts, depth, start = normalised(text), [], 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in _OPENING) - (token[0] in _CLOSING)
        if (token[0] == "=" and not places) or (token[0] in ("=", "==") and depth <= 0):
            parts.append(text[start : token.start()])
            start = token.end()
    return [*parts, text[start:]]


@dataclass(frozen=True)
class Tree:
    """A formula with each name and number replaced by _0, _1, ..., so that `lambda` is a name like any.

    The suffix of (f)_x is an attribute.
    """

    root: ast.expr
    words: list[str]
    _words_in: dict[ast.expr, set[str]] = field(default_factory=dict)

    def word(self, mask: str) -> str:
        """Return the name or number behind a mask."""
        return self.words[int(mask[1:])]

    def words_in(self, node: ast.expr) -> set[str]:
        """Return the names and numbers in a part of the tree."""
        if node not in self._words_in:
            self._words_in[node] = {self.word(part.id) for part in ast.walk(node) if isinstance(part, ast.Name)}
        return self._words_in[node]


def syntax_tree(text: str, declared: Container[str], functions: Container[str], places: bool = False) -> Tree:
    """Return the tree of a normalised formula. A keyword that has been declared as a name is a name.

    With `places`, a name or a bracket may be followed by values such as (x=0, t=1).
    """
    masked: list[str] = []
    words: list[str] = []
    depth, previous, previous_kind = 0, "", "sign"
    for token in _TOKEN.finditer(text):
        word, kind = token[0].strip(), token.lastgroup
        if places and word == "=" and depth > 0:
            kind = "sign"
        if kind is None:
            raise _not_allowed(word, text)
        if word in _KEYWORDS and word not in declared:
            kind = "sign"
        after_value = previous_kind != "sign" or previous in _CLOSING
        at_place = places and word == "(" and previous in _CLOSING
        if previous in _CLOSING and word.startswith("_"):
            masked.append(".")
        elif after_value and not at_place and (kind != "sign" or not _may_follow(word, previous_kind)):
            raise _missing_operator(previous, word, text, previous in functions and previous not in declared)
        depth += (word in _OPENING) - (word in _CLOSING)
        if depth > MAX_NESTING:
            raise too_deep()
        if kind == "sign":
            masked.append(_IN_PYTHON.get(word, word))
        else:
            masked.append(f"_{len(words)}")
            words.append(word)
        previous, previous_kind = word, kind
    try:
        return Tree(ast.parse(" ".join(masked), mode="eval").body, words)
    except SyntaxError:
        raise InputError(f"cannot read '{shorten(text)}'; check its operators and parentheses") from None
    except (RecursionError, MemoryError):
        raise too_deep() from None


def _may_follow(sign: str, kind: str) -> bool:
    """Tell whether a sign may follow a value that ends with a token of that kind: only a name is called."""
    if sign == "(":
        return kind == "name"
    return sign != "[" or kind != "number"


def _not_allowed(word: str, text: str) -> InputError:
    if word == "|":
        advice = "write abs(x) for a size, and 'or' between two conditions"
    else:
        advice = "a formula holds names, numbers, + - * / ^ < > and parentheses"
    return InputError(f"'{shorten(word)}' is not allowed in '{shorten(text)}'; {advice}")


def _missing_operator(left: str, right: str, text: str, is_call: bool) -> InputError:
    if right == "[":
        return InputError(f"'{shorten(left)}[' in '{shorten(text)}': brackets list a vector, and ( ) call or group")
    if left == "]" and (found := re.search(rf"(\w*)_([^\W_]+)\[[^][]*\]{re.escape(right)}\[", text)):
        owner, axis = shorten(found[1]) or "...", shorten(found[2])
        return InputError(
            f"in '{shorten(text)}', write a higher derivative as diff({owner}, {axis}[i], {axis}[j]) or "
            f"diff({owner}, {axis}[i], 2)"
        )
    fix = f"{left}({right})" if is_call else f"{left}*{right}"
    return InputError(f"an operator is missing in '{shorten(text)}'; write {shorten(fix)}")


def too_deep() -> InputError:
    """Return the error for nesting past the limit."""
    return InputError(f"the formula is nested deeper than the limit of {MAX_NESTING} levels; use definitions")
