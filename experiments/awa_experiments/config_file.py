"""Read a YAML file as people save it, refusing what is ambiguous."""

import json
import re
from pathlib import Path
from typing import Any

import yaml

MOST_BYTES = 64 * 1024
_DEEPEST = 8
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")


def _check(node: yaml.Node, path: Path) -> None:
    def refuse(at: yaml.Node, problem: str) -> None:
        raise ValueError(f"{path}, line {at.start_mark.line + 1}: {problem}")

    if isinstance(node, yaml.MappingNode):
        seen = set()
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode) or key.value in seen:
                refuse(key, "this key is repeated or is not a name. Give each setting once.")
            if node.flow_style and key.value.isdigit():
                # In braces a comma ends the value, and the digits after it become a key.
                refuse(key, f"a number such as 0,{key.value} is ambiguous. Write decimals with a point.")
            if value.tag.endswith(":null") and not value.value:
                refuse(key, f"{key.value} has no value. Give one, or delete the line.")
            seen.add(key.value)
            _check(value, path)
    elif isinstance(node, yaml.SequenceNode):
        for item in node.value:
            _check(item, path)
    elif node.style is None and _DECIMAL_COMMA.fullmatch(node.value):  # type: ignore[attr-defined]
        refuse(
            node,
            f"{node.value} is ambiguous. Write decimals with a point, thousands with no mark, lists in [ ].",
        )
    elif node.tag.endswith(":int") and re.fullmatch(r"[-+]?0\d+|.*:.*", node.value):
        refuse(node, f"YAML would not read {node.value} as a decimal number. Write it plainly, or quote it.")


def _refuse_blow_ups(text: str, path: Path) -> None:
    depth = 0
    for event in yaml.parse(text, Loader=yaml.SafeLoader):
        depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
        if isinstance(event, yaml.AliasEvent) or depth > _DEEPEST:
            raise ValueError(
                f"{path}: aliases and nesting deeper than {_DEEPEST} are not accepted. Write it out."
            )


def _text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) > MOST_BYTES:
            raise ValueError(
                f"{path}: larger than the limit of {MOST_BYTES // 1024} KiB. Is this the right file?"
            )
        # YAML allows JSON's encodings: UTF-8, 16 and 32, with or without a mark.
        text = data.decode(json.detect_encoding(data))
    except OSError as error:
        raise ValueError(f"{path}: cannot be read ({error.strerror}).") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: not UTF-8 or UTF-16 text. Save it as UTF-8.") from error
    # Old Windows tools end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\xa0", " ")


def read_config(path: Path) -> dict[str, Any]:
    text = _text(path)
    try:
        _refuse_blow_ups(text, path)
        if (root := yaml.compose(text, Loader=yaml.SafeLoader)) is not None:
            _check(root, path)
        content = yaml.safe_load(text)
    except yaml.YAMLError as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None) or error
        hint = " Indent with spaces, not tabs." if "\\t" in str(problem) else ""
        raise ValueError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: not valid YAML ({problem}).{hint}"
        ) from error
    if not isinstance(content, dict):
        raise ValueError(f"{path}: expected lines of the form 'key: value'. See awa-compare --help.")
    return content
