"""YAML as users mean it: 1e-4 is a number, `no` and `on` are words, 010 is ten."""

import re
from typing import Any

import yaml

from ddmpc_link.errors import InputError

__all__ = ["dump_yaml", "parse_yaml"]

_TAG = "tag:yaml.org,2002:"
_MOST_NODES = 1_000_000
_SCALARS = {
    "bool": r"true|True|TRUE|false|False|FALSE",
    "null": r"~|null|Null|NULL|",
    "int": r"[-+]?[0-9][0-9_]{0,99}",
    "float": r"[-+]?((\.[0-9]+|[0-9]+\.?[0-9]*)([eE][-+]?[0-9]+)?|\.(inf|Inf|INF))|\.(nan|NaN|NAN)",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise InputError(
                        f"line {key.start_mark.line + 1}: the key '{key.value}' appears twice. "
                        "Keep one."
                    )
                seen.add(key.value)
        return super().construct_mapping(node, deep)


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: Any) -> bool:  # noqa: ARG002
        return True

    def represent_items(self, data: list[Any]) -> yaml.Node:
        flat = not any(isinstance(item, list | dict) for item in data)
        return self.represent_sequence(_TAG + "seq", data, flow_style=flat)


_Loader.yaml_implicit_resolvers = {}
for _kind, _pattern in _SCALARS.items():
    for _class in (_Loader, _Dumper):
        _class.add_implicit_resolver(_TAG + _kind, re.compile(f"^(?:{_pattern})$"), None)
_Loader.add_constructor(_TAG + "int", lambda _, node: int(str(node.value).replace("_", "")))
_Dumper.add_representer(list, _Dumper.represent_items)


def parse_yaml(text: str) -> Any:
    """Parse one YAML document into plain lists and dictionaries that share no parts."""
    try:
        return _unshare(yaml.load(text, _Loader), [_MOST_NODES])  # noqa: S506 (a SafeLoader)
    except InputError:
        raise
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise InputError(
            f"{line}not valid YAML ({error.problem}). Check brackets and quotes, "
            "and indent with spaces, not tabs."
        ) from None
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(f"not valid YAML ({reason}). Write plain keys and values.") from None


def _unshare(value: Any, budget: list[int]) -> Any:
    budget[0] -= 1
    if budget[0] < 0:
        raise InputError(f"has over {_MOST_NODES:,} values. Keep bulk data in a data file.")
    if isinstance(value, dict):
        return {key: _unshare(item, budget) for key, item in value.items()}
    if isinstance(value, list):
        return [_unshare(item, budget) for item in value]
    return value


def dump_yaml(document: Any) -> str:
    """Write YAML that `parse_yaml` and YAML 1.1 readers take back unchanged."""
    return yaml.dump(document, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=100)
