"""Draws a whole case from a seed: plant, records, settings, link and events."""

from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from campaign.true_plants import TruePlant, draw_balancing_plant, draw_plant, log_uniform
from ddmpc_link.status import FORMAT_VERSION

PERIOD, STEPS, LONG = 0.1, 400, 4000
Document = dict[str, Any]
_Rng = np.random.Generator

_EVENTS = (100, 180)
"""The steps between which things happen, so that over half of a run is left to recover in."""

_MOST_GROWTH = 2.0
"""The logarithm of how much an unstable plant may grow while it is not seen: about sevenfold."""

_UNMOVED = 1e6
"""The amplitude of the states that make a load swing, so that process noise is nothing to them."""

LIMITS = ("output limit", "box", "rate limit", "input set")
SWITCHES = {
    "spikes": ("accept", "reject"),
    "offset_free": (False, True),
    "learn": (False, True),
    "filter": (False, True),
    "missing": ("drop", "use"),
    "stuck": ("accept", "reject"),
}
"""Each safeguard among the settings, when it is off and when it is on."""

_KEYS = {
    "output limit": ("y_min", "y_max"),
    "box": ("u_min", "u_max"),
    "rate limit": ("rate_limit",),
    "input set": ("input_set",),
}


class Case(NamedTuple):
    """A scenario in the plant's own units, and what the judge knows of it.

    Attributes:
        setpoints: (moves, outputs): those after the start, each farther out than the last.
        records: `good`, `designed` by the product, or how they are careless.
        events: What happens to the plant besides its moves, its nonlinearities, and the
            link's keys for its sensors.
        safeguard: The one that the scenario lacks, and that a second run gets.
    """

    seed: int
    document: Document
    plant: TruePlant
    setpoints: np.ndarray
    records: str
    events: tuple[str, ...]
    safeguard: str

    @property
    def steps(self) -> int:
        """The length of its runs."""
        return self.document["steps"]

    @property
    def careful(self) -> bool:
        """Whether its records should give a sound controller."""
        return self.records in ("good", "designed")

    def wanted(self) -> np.ndarray:
        """Return the setpoint or the reference at each step, (steps, outputs)."""
        settings = self.document["controller"]
        if "reference" in settings:
            return np.array(settings["reference"])[: self.steps]
        found = np.zeros((self.steps, len(self.plant.c)))
        for change in settings["setpoint_schedule"]:
            found[change["step"] :] = change["value"]
        return found

    def changed(self, **controller: Any) -> "Case":
        """Return the case with other settings of the controller."""
        document = deepcopy(self.document)
        document["controller"] |= controller
        return self._replace(document=document)


def _records(rng: _Rng, plant: TruePlant, noise: float) -> tuple[str, Document]:
    hold, size = int(rng.integers(1, 4)), len(plant.c)
    data = {"hold": hold, "amplitude": 1.0, "measurement_noise": noise}
    data["signal"] = str(rng.choice(["uniform", "prbs"]))
    if plant.growth < 0:
        data |= {"samples": int(rng.integers(300, 600)) * size, "records": 1}
    else:
        data |= {"samples": int(rng.integers(55, 75)), "records": int(rng.integers(8, 14)) * size}
    kinds = ["good", "too few", "too small", "too large", "noisy"]
    kind = str(rng.choice(kinds, p=[0.72, 0.07, 0.07, 0.07, 0.07]))
    if kind == "too few":
        data |= {"samples": 100 * size} if plant.growth < 0 else {"records": 2 * size}
    elif kind == "noisy":
        data["measurement_noise"] *= log_uniform(rng, 5, 50)
    elif kind != "good":
        data["amplitude"] = log_uniform(rng, *((0.003, 0.1) if kind == "too small" else (5, 30)))
    return kind, data


def _link(rng: _Rng, plant: TruePlant, noise: float, dead_time: int) -> Document:
    blind = _MOST_GROWTH / PERIOD / max(plant.growth, 1e-3) - dead_time
    delay = int(rng.integers(1, 4)) * (rng.random() < 0.25)
    outage = int(rng.integers(1, min(blind - delay, 16 if rng.random() < 0.8 else 35)))
    patterns = [
        {"kind": "none"},
        {"kind": "periodic", "attacked": outage, "free": int(rng.integers(1, 6)), "start": 10},
        {"kind": "random", "start": 10, "kappa_f": 1, "nu_f": 12, "kappa_d": outage / 2, "nu_d": 2},
    ]
    link = patterns[rng.choice(3, p=[0.25, 0.5, 0.25])] | {"network_noise": noise}
    if delay:
        link |= {"delay": delay * PERIOD, "jitter": PERIOD * (rng.random() < 0.3)}
    if rng.random() < 0.15:
        link |= {"spikes": 0.01, "spike_size": log_uniform(rng, 0.05, 2)}
    return link


def _as_measured(rng: _Rng, link: Document) -> Document:
    """Return a trace in the place of a periodic link, with bursts of losses and of late packets."""
    delays, longest = [], link.pop("attacked")
    while len(delays) < STEPS / 2:
        length, is_late = int(rng.integers(1, longest + 1)), rng.random() < 0.4
        # A queue that has stalled lets all of its packets through at once.
        burst = [PERIOD * (length - k + 0.5) if is_late else None for k in range(length)]
        delays += burst + rng.uniform(0, PERIOD / 2, link["free"] + rng.integers(20)).tolist()
    return {k: v for k, v in link.items() if k != "free"} | {"kind": "trace", "delays": delays}


def _sensors(rng: _Rng, outputs: int, noise: float) -> Document:
    """Return the link's keys for a sensor that fails, is jammed alone, or is coarse; or none."""
    name, start, kind = (
        f"y{rng.integers(outputs) + 1}",
        int(rng.integers(5, _EVENTS[1])),
        rng.random(),
    )
    length = int(rng.integers(1, 30))
    when = [
        {"start": start},
        {"kind": "intervals", "intervals": [[start, start + 20 + 2 * length]]},
        {"kind": "periodic", "start": start, "attacked": length, "free": int(rng.integers(1, 10))},
    ]
    if kind < 0.08:
        return {"faults": [{"outputs": [name], "reading": "missing"} | when[rng.integers(3)]]}
    if kind < 0.16:
        fault = {"outputs": [name], "noisy": bool(rng.random() < 0.5)} | when[rng.integers(2)]
        return {
            "faults": [fault | {"reading": "last" if rng.random() < 0.6 else rng.uniform(-2, 2)}]
        }
    if kind < 0.2 and outputs > 1:
        return {"outputs": [name]}
    return {"resolution": noise * log_uniform(rng, 0.3, 10)} if kind > 0.88 else {}


def _events(rng: _Rng, plant: TruePlant) -> dict[str, Document]:
    """Return the plant's keys for each event or nonlinearity that the case has."""
    (n, m), p = plant.b.shape, len(plant.c)

    def when() -> int:
        return int(rng.integers(*_EVENTS))

    def some(size: float, count: int) -> list[float]:
        return (size * rng.uniform(-1, 1, count)).tolist()

    jump = (some(1, p) * plant.steered).tolist()
    chances = {
        "load": (0.2, {"disturbance": some(0.3, m), "disturbance_start": when()}),
        "knock": (0.15, {"kick": some(0.5, n), "kick_step": when()}),
        "jump": (0.12, {"jump": jump, "jump_start": when()}),
        "gain": (0.12, {"gain": rng.uniform(0.7, 1.3, m).tolist(), "gain_start": when()}),
        "spring": (
            0.3 * (plant.softer != plant.a).any(),
            {"later_A": plant.softer.tolist(), "later_start": when()},
        ),
        "friction": (0.06, {"friction": log_uniform(rng, 0.003, 0.05)}),
        "deadband": (0.06, {"deadband": log_uniform(rng, 0.003, 0.05)}),
        "curvature": (0.08, {"curvature": some(0.15, m)}),
    }
    return {name: keys for name, (chance, keys) in chances.items() if rng.random() < chance}


def _swinging_load(rng: _Rng, section: Document) -> Document:
    """Return the plant's keys with a sine at its inputs, made by two more states.

    Only `x0` starts it, so the records do not have it.
    """
    b, turn = np.array(section["B"]), 2 * np.pi / PERIOD / rng.uniform(40, 400)
    (n, m), load = b.shape, log_uniform(rng, 0.01, 0.2) * rng.uniform(-1, 1, b.shape[1])
    keys = {"B": np.vstack([b, np.zeros((2, m))]), "C": np.pad(section["C"], ((0, 0), (0, 2)))}
    keys["x0"] = _UNMOVED * np.eye(n + 2)[-1]
    for key in section.keys() & {"A", "later_A"}:
        keys[key] = block_diag(section[key], [[0, turn], [-turn, 0]])
        keys[key][:n, n] = b @ load / _UNMOVED
    if "kick" in section:
        keys["kick"] = np.pad(section["kick"], (0, 2))
    return {key: value.tolist() for key, value in keys.items()}


def _settings(rng: _Rng, plant: TruePlant, noise: float) -> Document:
    lag = plant.lag + int(rng.integers(0, 3))
    settings = {
        "horizon": max(int(rng.integers(12, 28)), lag + max(lag, len(plant.a)) + 4),
        "lag": lag,
        "noise_bound": noise,
        "input_weight": log_uniform(rng, 3e-3, 1),
        "output_weight": 1.0,
        "terminal": str(rng.choice(["equality", "soft", "none"], p=[0.4, 0.52, 0.08])),
        "spikes": "reject" if rng.random() < 0.85 else "accept",
        "offset_free": bool(rng.random() < 0.4),
        "learn": bool(rng.random() < 0.15),
        "solve_every": 1 if rng.random() < 0.93 else 3,
        "warm_up": bool(rng.random() < 0.2),
        "late": "use",
        "cautious": bool(rng.random() < 0.95),
        "likelihood": ("conditional", "exact", *["auto"] * 18)[int(20 * (1 - rng.random()))],
    }
    needed = settings["offset_free"] or settings["learn"]
    return settings | {"filter": bool(needed or rng.random() < 0.85)}


def input_set(rng: _Rng, inputs: np.ndarray) -> Document:
    """Return a polytope, or now and then a ball, that just holds these inputs (rows)."""
    if rng.random() < 0.08:  # each plan that it limits takes milliseconds
        return {"kind": "ball", "radius": float(np.linalg.norm(inputs, axis=1).max())}
    normals = rng.choice([-1.0, 1.0], (3, inputs.shape[1])) * rng.uniform(0.5, 1, (3, 1))
    offsets = np.maximum((inputs @ normals.T).max(axis=0), 0.1 * np.abs(inputs).max())
    return {"kind": "polytope", "normals": normals.tolist(), "offsets": offsets.tolist()}


def output_limit(rng: _Rng, setpoints: np.ndarray, output: int, gap: float) -> Document:
    """Return a limit this far beyond an output's last setpoint."""
    last, count = setpoints[-1, output], setpoints.shape[1]
    side = np.sign(last) or rng.choice([-1, 1])
    values = np.where(np.arange(count) == output, last + side * gap, side * np.inf)
    return {"y_max" if side > 0 else "y_min": values.tolist()}


def _limits(rng: _Rng, plant: TruePlant, setpoints: np.ndarray) -> Document:
    """Return limits that leave room for the steady input, and more if the plant can run away."""
    steady = plant.at_rest(setpoints[-1])[1]
    room = np.abs(steady) + rng.uniform(*((2, 5) if plant.growth > 0 else (0.5, 3)))
    output = rng.choice(np.flatnonzero(plant.steered))
    chances = [
        (0.4, {"u_min": (-room).tolist(), "u_max": room.tolist()}),
        (0.15, {"rate_limit": (room * rng.uniform(0.2, 1)).tolist()}),
        (0.15, {"input_set": input_set(rng, np.vstack([np.diag(room), -np.diag(room), room]))}),
        (0.2, output_limit(rng, setpoints, output, rng.choice([0, 0.01, 0.05]))),
    ]
    return {k: v for chance, keys in chances if rng.random() < chance for k, v in keys.items()}


def _add_reference(rng: _Rng, settings: Document, setpoints: np.ndarray, steps: int) -> None:
    """Draw the risk, and perhaps a reference in the place of the setpoints' schedule."""
    settings["risk"] = ("none", 0.01, 0.01, 0.1)[rng.integers(4)]
    if rng.random() < 0.2:
        # It swings out to the last setpoint and back, for a while or to the end, and stays there.
        period, swings = rng.uniform(60, 160), rng.choice([1.5, 2.5, np.inf])
        turns = np.clip((np.arange(steps + 50) - 15) / period, 0, swings)[:, None]
        settings["reference"] = ((1 - np.cos(2 * np.pi * turns)) / 2 * setpoints[-1]).tolist()


def draw_case(seed: int) -> Case:
    """Return the case of a seed."""
    rng = np.random.default_rng([seed, 21])
    # Each later kind of case has a generator of its own, so that other seeds' cases stay the same.
    rare = np.random.default_rng([seed, 25])
    is_long, balances, is_designed, swings = rare.random(4) < 0.1
    plant = draw_balancing_plant(rng) if balances else draw_plant(rng)
    noise, steps = log_uniform(rng, 3e-4, 1e-2), LONG if is_long else STEPS
    m, p = plant.b.shape[1], len(plant.c)
    last = rng.choice([-1, 1], p) * rng.uniform(0.5, 1, p) * plant.steered
    setpoints = np.array([last * share for share in ((0.5, 1) if rng.random() < 0.3 else (1,))])
    dead_time = rng.integers(0, 5, m) * (rng.random() < 0.2)
    records, data = _records(rng, plant, noise)
    events = _events(rng, plant)

    settings = _settings(rng, plant, noise) | _limits(rng, plant, setpoints)
    moves = zip((15, 90), setpoints.tolist(), strict=False)
    settings["setpoint"] = [0.0] * p
    settings["setpoint_schedule"] = [{"step": step, "value": value} for step, value in moves]
    chances = np.array([7, 2, 2, 2, 2, 2, 2.5, 0.5]) / 20
    safeguard = str(rng.choice([*LIMITS, *SWITCHES][: len(chances)], p=chances))
    own = np.random.default_rng([seed, 23])
    sensors = _sensors(own, p, noise)
    if own.random() < (0.4 if sensors else 0.15):
        faults = sensors.get("faults", [{"reading": "last"}])
        silent = "outputs" in sensors or faults[0]["reading"] == "missing"
        safeguard = "missing" if silent else "stuck"
    _add_reference(np.random.default_rng([seed, 24]), settings, setpoints, steps)
    for key in _KEYS.get(safeguard, ()):
        settings.pop(key, None)
    if safeguard in SWITCHES:
        settings |= {"filter": True, safeguard: SWITCHES[safeguard][0]}
        settings |= {"offset_free": False, "learn": False} if safeguard == "filter" else {}

    section = {"kind": "linear", "time": "continuous"}
    section |= {"A": plant.a.tolist(), "B": plant.b.tolist(), "C": plant.c.tolist()}
    section |= {"process_noise": noise * log_uniform(rng, 0.05, 1), "diverged_above": 1e3}
    for keys in events.values():
        section |= keys
    if swings:
        events["swinging load"] = _swinging_load(rare, section)
        section |= events["swinging load"]
    if is_designed:  # the records then have the plant's own noise, and the link has far more
        records, data = "designed", {}
        noise = settings["noise_bound"] = log_uniform(rare, 3e-3, 3e-2)
    if dead_time.any():
        section["dead_time"] = settings["dead_time"] = dead_time.tolist()
    document = {"format": FORMAT_VERSION, "seed": seed, "period": PERIOD, "steps": steps}
    document["choose"] = bool(is_designed)
    if rng.random() < 0.15:
        document["tolerance"] = log_uniform(rng, 0.003, 0.1)
    link = _link(rng, plant, noise, int(dead_time.max()))
    if link["kind"] == "periodic" and (traced := np.random.default_rng([seed, 26])).random() < 0.15:
        link = _as_measured(traced, link)
    link |= sensors
    if rng.random() < 0.08 and plant.growth <= 0:  # commands that are now and then late
        link["command"] = {"jitter": 1.5 * PERIOD}
    document |= {"plant": section, "attack": link, "data": data, "controller": settings}
    return Case(seed, document, plant, setpoints, records, (*events, *sensors), safeguard)
