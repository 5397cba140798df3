"""The `attack` section of a scenario: a pattern's keys, side by side with the network's."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from ddmpc_link import checks
from ddmpc_link.checks import Numbers
from ddmpc_link.errors import InputError, located
from ddmpc_link.schema import Section, build, one_of, plain, refuse_unknown, setting
from dos_channel.patterns import LONGEST_DELAY, PATTERNS, FromFile, NoAttack, Pattern

__all__ = ["Attack", "CommandDelay", "Network", "SensorFault"]

_pattern = one_of(*PATTERNS)
_seconds = checks.number(0, LONGEST_DELAY)


@dataclass(frozen=True, kw_only=True)
class CommandDelay(Section):
    """The keys of `attack.command` that stand beside its pattern's."""

    delay: float = setting(_seconds, "Seconds by which every command is held.", 0.0)
    jitter: float = setting(_seconds, "Up to this many seconds more, uniformly.", 0.0)


def _reading(value: Any) -> Any:
    if isinstance(value, str) and value.casefold() in ("missing", "last"):
        return value.casefold()
    try:
        return checks.number(-1e50, 1e50)(value)
    except InputError:
        raise InputError(f"must be missing, last or a number, not {value!r}.") from None


@dataclass(frozen=True, kw_only=True)
class SensorFault(Section):
    """The keys of an entry of `attack.faults` that stand beside its pattern's."""

    outputs: tuple[str, ...] = setting(checks.names, "The sensors that fail, by name.")
    reading: float | str = setting(
        _reading, "What they give then: `missing`, their `last` value, or a number.", "missing"
    )
    noisy: bool = setting(checks.flag, "Add `network_noise` to a stuck value too.", False)


def _fault(entry: Any) -> tuple[SensorFault, Pattern]:
    if not isinstance(entry, Mapping):
        raise InputError("needs entries such as {outputs: [y1], reading: last, start: 50}.")
    own, when = _split(entry, SensorFault)
    if "kind" not in when and when.keys() <= {"start"}:
        when |= {"kind": "periodic", "attacked": 1, "free": 0}
    return build(SensorFault, own), _pattern(when)


def _split(
    section: Mapping[str, Any], own: type[Section], *more: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the entries that belong to `own`, and those of a pattern."""
    keys = [item.name for item in fields(own)]
    refuse_unknown(
        section, ["kind", *keys, *more, *{f.name: 0 for p in PATTERNS for f in fields(p)}]
    )
    return (
        {key: value for key, value in section.items() if key in keys},
        {key: value for key, value in section.items() if key not in keys},
    )


@dataclass(frozen=True, kw_only=True)
class Network(Section):
    """What the channel does besides losing windows."""

    outputs: tuple[str, ...] | None = setting(
        checks.names, "The sensors that are jammed, by name. Unset: the whole window.", None
    )
    network_noise: Numbers = setting(
        checks.numbers(checks.number(0)),
        "Radius of the noise on the outputs: a number or one per output.",
        0.0,
    )
    spikes: float = setting(
        checks.number(0, 1), "Probability that a reading, one output at one step, is a spike.", 0.0
    )
    spike_size: Numbers = setting(
        checks.numbers(checks.number(0, 1e50)),
        "By how much a spike is off, either way: a number or one per output.",
        1.0,
    )
    resolution: Numbers | None = setting(
        checks.numbers(checks.number(0, 1e50)),
        "Readings are rounded to this, as by an encoder: a number or one per output.",
        None,
    )
    delay: float = setting(_seconds, "Seconds by which every window is held.", 0.0)
    jitter: float = setting(_seconds, "Up to this many seconds more, uniformly.", 0.0)
    duplicate: float = setting(checks.number(0, 1), "Probability that a window comes twice.", 0.0)
    reorder: float = setting(checks.number(0, 1), "Probability that the next overtakes it.", 0.0)
    command: Pattern | None = setting(
        _pattern,
        "An attack on the commands too: a `kind` with its keys, `delay` and `jitter`.",
        None,
    )


@dataclass(frozen=True)
class Attack:
    """The pattern of lost windows, and the rest of the network."""

    pattern: Pattern = NoAttack()
    network: Network = Network()
    command_delay: CommandDelay = CommandDelay()
    faults: tuple[tuple[SensorFault, Pattern], ...] = ()

    @classmethod
    def from_section(cls, section: Any, folder: Path) -> "Attack":
        """Check the section, and read any schedule file, whose path is relative to `folder`."""
        if not isinstance(section, Mapping):
            raise InputError("needs 'key: value' entries, such as {kind: none}.")
        shared, own = _split(section, Network, "faults")
        with located("faults"):
            faults = checks.list_of(_fault)(own.pop("faults", None) or [])
        command_delay = CommandDelay()
        if isinstance(shared.get("command"), Mapping):
            with located("command"):
                slow, shared["command"] = _split(shared["command"], CommandDelay)
                command_delay = build(CommandDelay, slow)
        network, pattern = build(Network, shared), _pattern(own)
        attack = cls(pattern, network, command_delay, tuple(faults))
        return attack.with_patterns(lambda p: p.read(folder) if isinstance(p, FromFile) else p)

    def section(self) -> dict[str, Any]:
        """Return the section that `from_section` takes, with no file in it."""
        section = dict(plain(self.pattern) | plain(self.network))
        if self.network.command:
            section["command"] |= plain(self.command_delay)
        if self.faults:
            section["faults"] = [plain(fault) | plain(pattern) for fault, pattern in self.faults]
        return section

    def with_patterns(self, change: Callable[[Pattern], Pattern]) -> "Attack":
        """Return the attack with each of its patterns changed: of windows, commands and faults."""
        pattern, command = change(self.pattern), self.network.command
        return replace(
            self,
            pattern=pattern,
            network=replace(self.network, command=command and change(command)),
            faults=tuple((fault, change(when)) for fault, when in self.faults),
        )

    def longest_way_there(self) -> float:
        """Return the most seconds for which a window is held, if in order."""
        return self.network.delay + self.network.jitter + self.pattern.longest_delay

    def longest_way_back(self) -> float:
        """Return the same for a command."""
        back, pattern = self.command_delay, self.network.command or NoAttack()
        return back.delay + back.jitter + pattern.longest_delay

    def longest_round_trip(self) -> float:
        """Return the most seconds for which a window and its command are held, if in order."""
        return self.longest_way_there() + self.longest_way_back()
