"""Finds a scenario's YAML, and applies overrides to it."""

import re
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from ddmpc_link.errors import InputError, located, suggest
from ddmpc_link.status import FORMAT_VERSION
from ddmpc_link.textfile import read_text
from ddmpc_link.user_code import file_of, names_a_class
from ddmpc_link.yaml_text import parse_yaml
from ddmpc_ros.planning.input_sets import Ball, Polytope
from dos_channel.patterns import PATTERNS
from plant_sim.settings import PLANTS

__all__ = [
    "apply_override",
    "assign",
    "find_scenario",
    "named_files",
    "read_document",
    "shipped",
    "split_overrides",
]

_MOST_BYTES = 5_000_000
_FILE_KEYS = ("file", "files", "learned", "reference", "baseline")
_MODELS = {".xml": "mujoco", ".mjcf": "mujoco", ".fmu": "fmu", ".py": "python"}
_KINDS = {
    "attack": PATTERNS,
    "attack.command": PATTERNS,
    "plant": PLANTS,
    "controller.input_set": (Ball, Polytope),
}


def shipped() -> dict[str, Path]:
    """Return the scenarios in `config/`, in a checkout or wherever it was installed."""
    for parent in Path(__file__).resolve().parents[1:]:
        for folder in (parent / "share" / "ddmpc_ros", parent):
            if (folder / "package.xml").is_file() and (
                folder / "config/batch_reactor.yaml"
            ).is_file():
                return {path.stem: path for path in sorted((folder / "config").glob("*.yaml"))}
    return {}


def find_scenario(name: str | Path) -> Path:
    """Return the file that a path or a shipped scenario's name stands for."""
    path, known = Path(name).expanduser(), shipped()
    if Path(file_of(str(path))).is_file():
        return path.absolute()
    if str(name).removesuffix(".yaml") in known:
        return known[path.stem]
    if (path / "scenario.yaml").is_file():
        return (path / "scenario.yaml").absolute()
    raise InputError(f"'{name}' is neither a file nor a shipped scenario. {suggest(name, known)}")


def read_document(path: Path) -> dict[str, Any]:
    """Parse a scenario file, without checking its keys. A model's file is a scenario's plant."""
    if kind := "python" if names_a_class(path) else _MODELS.get(path.suffix.casefold()):
        return {"format": FORMAT_VERSION, "plant": {"kind": kind, "file": str(path)}}
    with located(path):
        document = parse_yaml(read_text(path, _MOST_BYTES))
        if not isinstance(document, dict):
            raise InputError(
                "a scenario is a list of 'key: value' lines. Start from a shipped one."
            )
        return document


def split_overrides(text: str) -> list[str]:
    """Split a launch argument such as 'steps=50; attack={kind: none}' into overrides."""
    parts = re.split(r"(?:^|[\s;,]+)(?=[A-Za-z_][\w.]*=)", text.strip().rstrip(";"))
    return [part for part in parts if part]


def apply_override(document: dict[str, Any], override: str) -> None:
    """Replace the key or section that 'a.b=VALUE' names. The value null removes it."""
    key, equals, text = override.partition("=")
    with located(f"override '{override[:80]}'"):
        if not equals or not text.strip() or not all(key.strip().split(".")):
            raise InputError("write it as KEY=VALUE, such as controller.horizon=12.")
        assign(document, key.strip(), parse_yaml(text))


def assign(document: dict[str, Any], key: str, value: Any, *, strict: bool = True) -> None:
    """Set a dotted key; None removes it. With `strict`, a misspelt key stays to be refused."""
    *sections, last = key.split(".")
    place = document
    for name in sections:
        if place.get(name) is None:
            if value is None and not strict:
                return
            place[name] = {}
        place = place[name]
        if not isinstance(place, dict):
            raise InputError(f"'{name}' is a value, not a section. Replace it whole.")
    if last == "kind":
        _drop_other_kinds(place, _KINDS.get(".".join(sections), ()), str(value).casefold())
    if value is None and (last in place or not strict):
        place.pop(last, None)
    else:
        place[last] = _anchor_paths(last, value)


def named_files(value: Any, folder: Path, key: str = "") -> list[Path]:
    """Return the files that a document names, with relative paths starting from `folder`."""
    if isinstance(value, dict):
        return [path for name, item in value.items() for path in named_files(item, folder, name)]
    if isinstance(value, list):
        return [path for item in value for path in named_files(item, folder, key)]
    return [folder / Path(file_of(value)).expanduser()] if _is_path(key, value) else []


def _is_path(key: str, value: Any) -> bool:
    named = key in _FILE_KEYS and isinstance(value, str) and "\0" not in value
    return named and (key != "baseline" or names_a_class(value))


def _drop_other_kinds(section: dict[str, Any], classes: Iterable[Any], kind: str) -> None:
    keys = {cls.kind: {item.name for item in fields(cls)} for cls in classes}
    for key in set().union(*keys.values()) - keys.get(kind, set()):
        section.pop(key, None)


def _anchor_paths(key: str, value: Any) -> Any:
    """Let a path typed on the command line mean the file that the shell would find."""
    if isinstance(value, dict):
        return {name: _anchor_paths(name, item) for name, item in value.items()}
    if isinstance(value, list):
        return [_anchor_paths(key, item) for item in value]
    if _is_path(key, value) and Path(file_of(value)).exists():
        return str(Path(value).absolute())
    return value
