"""YAML as plain data: no tags, no duplicate keys, no interpolation, bounded size."""

import re
from typing import Any

import yaml

from lightning_pmsm.errors import InputError, shorten
from lightning_pmsm.files import PathLike, existing_file, read_text

MAX_BYTES = 512 * 1024
MAX_DEPTH = 12
MAX_VALUES = 12_000

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")
_DECIMAL = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}


def read_yaml(path: PathLike) -> Any:
    """Return the data in a YAML file."""
    if existing_file(path).stat().st_size > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES // 1024} KiB")
    return parse_yaml(read_text(path))


def parse_yaml(text: str) -> Any:
    """Parse nested dicts and lists of text, numbers, booleans and None. Keys are always text."""
    text = text.replace("\xa0", " ").replace("\t", "    ")
    try:
        _screen(text)
        root = yaml.compose(text, Loader=yaml.BaseLoader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(
            f"{line}not valid YAML ({error.problem}); check the brackets and the indentation (spaces, not tabs), "
            "and put quotes around a value that holds ':' or starts with '*', '-', '[' or '{'"
        ) from None
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"not a YAML text ({shorten(error)})") from None
    return None if root is None else _Builder().build(root, 0)


def _screen(text: str) -> None:
    depth = 0
    for count, event in enumerate(yaml.parse(text, Loader=yaml.BaseLoader)):
        line = f"line {event.start_mark.line + 1 if event.start_mark else 1}"
        if tag := getattr(event, "tag", None):
            raise InputError(f"{line}: YAML tags such as '{shorten(tag)}' are not allowed; remove the tag")
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if depth > MAX_DEPTH:
            raise InputError(f"{line}: nested deeper than the limit of {MAX_DEPTH} levels")
        if count > 2 * MAX_VALUES:
            raise InputError(f"{line}: more than the limit of {MAX_VALUES} values")


class _Builder:
    def __init__(self) -> None:
        self.values = 0

    def build(self, node: yaml.Node, depth: int) -> Any:
        self.values += 1
        if self.values > MAX_VALUES or depth > MAX_DEPTH:
            raise InputError(f"the file expands past the limit of {MAX_VALUES} values or {MAX_DEPTH} levels")
        if isinstance(node, yaml.ScalarNode):
            return node.value if node.style else _scalar(node.value)
        if isinstance(node, yaml.SequenceNode):
            items = _rejoined(node.value) if node.flow_style else node.value
            return [self.build(item, depth + 1) for item in items]
        mapping: dict[str, Any] = {}
        for key, value in _rejoined_pairs(node.value):
            line = f"line {key.start_mark.line + 1}"
            if not isinstance(key, yaml.ScalarNode):
                raise InputError(f"{line}: a key must be a plain name")
            if key.value in mapping:
                raise InputError(f"{line}: duplicate key '{shorten(key.value)}'; keep one, or use a list")
            mapping[key.value] = self.build(value, depth + 1)
        return mapping


def _scalar(text: str) -> Any:
    if _INTEGER.fullmatch(text):
        return int(text)
    if len(text) < 100 and _DECIMAL.fullmatch(text):
        return float(text)
    return _WORDS.get(text, text)


def _cut_at_comma(node: yaml.Node) -> bool:
    """Tell whether a formula was cut short. Inside [...] and {...}, YAML cuts `max(x, y)` at its comma."""
    return isinstance(node, yaml.ScalarNode) and not node.style and node.value.count("(") > node.value.count(")")


def _joined(head: yaml.Node, tail: yaml.Node) -> yaml.Node:
    return yaml.ScalarNode(head.tag, f"{head.value}, {tail.value}", head.start_mark, tail.end_mark)


def _rejoined(items: list[yaml.Node]) -> list[yaml.Node]:
    whole: list[yaml.Node] = []
    for item in items:
        if whole and _cut_at_comma(whole[-1]) and isinstance(item, yaml.ScalarNode):
            whole[-1] = _joined(whole[-1], item)
        else:
            whole.append(item)
    return whole


def _rejoined_pairs(pairs: list[tuple[yaml.Node, yaml.Node]]) -> list[tuple[yaml.Node, yaml.Node]]:
    whole: list[tuple[yaml.Node, yaml.Node]] = []
    for key, value in pairs:
        if whole and _cut_at_comma(whole[-1][1]) and isinstance(key, yaml.ScalarNode) and value.value == "":
            whole[-1] = (whole[-1][0], _joined(whole[-1][1], key))
        else:
            whole.append((key, value))
    return whole


class _Dumper(yaml.SafeDumper):
    """A dumper that quotes any text that `parse_yaml` would read back as a number, and writes no aliases."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(_DECIMAL.pattern + "$"), list("-+.0123456789"))


def dump_yaml(data: Any) -> str:
    """Return text that `parse_yaml` reads back as `data`."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=10**6)
