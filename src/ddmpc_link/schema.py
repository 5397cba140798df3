"""Settings as frozen dataclasses whose fields check, convert and describe themselves."""

from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from ddmpc_link.checks import Check, choice
from ddmpc_link.errors import InputError, MissingKeyError, located, suggest

__all__ = [
    "Section",
    "build",
    "nested_sections",
    "one_of",
    "plain",
    "refuse_unknown",
    "section",
    "setting",
]


def setting(check: Check, doc: str, default: Any = MISSING) -> Any:
    """Declare a field. `doc` is its line in the scenario reference."""
    return field(default=default, metadata={"check": check, "doc": doc})


@dataclass(frozen=True, kw_only=True)
class Section:
    """A group of settings, checked when it is made."""

    kind: ClassVar[str | None] = None

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            if value is not None or item.default is not None:
                with located(item.name):
                    object.__setattr__(self, item.name, item.metadata["check"](value))
        self.validate()

    def validate(self) -> None:
        """Check the settings against one another."""


S = TypeVar("S", bound=Section)


def refuse_unknown(mapping: Any, known: list[str]) -> None:
    """Refuse anything but a mapping with keys out of `known`."""
    if not isinstance(mapping, Mapping):
        raise InputError(f"needs 'key: value' entries, with keys out of: {', '.join(known)}.")
    for key in mapping:
        if key not in known:
            raise InputError(f"unknown key '{key}'. {suggest(key, known)}")


def build(cls: type[S], mapping: Any) -> S:
    """Make a section from a mapping, refusing unknown and missing keys."""
    if isinstance(mapping, cls):
        return mapping
    refuse_unknown(mapping, [item.name for item in fields(cls)] + ["kind"] * bool(cls.kind))
    for item in fields(cls):
        if item.default is MISSING and item.name not in mapping:
            doc = item.metadata["doc"]
            raise MissingKeyError(f"the key '{item.name}' is missing. Add it: {doc}")
    return cls(**{key: value for key, value in mapping.items() if key != "kind"})


def section(cls: type[Section]) -> Check:
    """Accept a nested section."""
    return lambda value: build(cls, value)


def one_of(*classes: type[Section]) -> Check:
    """Accept a nested section whose `kind` picks its class. The first is the default."""
    kinds = {str(cls.kind): cls for cls in classes}

    def check(value: Any) -> Section:
        if isinstance(value, classes):
            return value
        if not isinstance(value, Mapping):
            raise InputError(f"needs 'key: value' entries, such as {{kind: {classes[0].kind}}}.")
        with located("kind"):
            kind = choice(*kinds)(value.get("kind", classes[0].kind))
        own = {item.name for item in fields(kinds[kind])}
        for key in value.keys() - own:
            owners = [name for name, cls in kinds.items() if key in cls.__dataclass_fields__]
            if owners and key != "kind":
                raise InputError(
                    f"'{key}' belongs to kind {' or '.join(owners)}, but the kind is {kind}. "
                    "Change the kind, or remove the key."
                )
        return build(kinds[kind], value)

    check.__dict__["sections"] = classes
    return check


def nested_sections(item: Field[Any]) -> tuple[type[Section], ...]:
    """Return the kinds of section that a field declared with `one_of` can hold."""
    return tuple(getattr(item.metadata["check"], "sections", ()))


def plain(value: Any) -> Any:
    """Turn a section into the lists and dictionaries that `build` takes, without unset keys."""
    if isinstance(value, Section):
        items = {"kind": value.kind} | {
            item.name: getattr(value, item.name) for item in fields(value)
        }
        return {key: plain(item) for key, item in items.items() if item is not None}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    return value
