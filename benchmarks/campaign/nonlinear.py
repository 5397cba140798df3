"""Draws a plant that is far from linear, with only its reference set, and judges its run."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import gettempdir

import numpy as np

from campaign.cases import Document
from campaign.true_plants import log_uniform
from ddmpc_bench import simulate
from ddmpc_bench.report.sensors import sensor_summary
from ddmpc_bench.report.verdict import verdict
from ddmpc_bench.scenarios.scenario import Scenario
from ddmpc_link.status import FORMAT_VERSION

_Rng = np.random.Generator
_STEPS = 500

_GOOD, _BAD = 0.01, 0.1
"""The worst output's RMS error over a run's second half, as a share of its move."""

_LINK = """<body pos="0 0 {above}"><joint name="q{k}" axis="0 1 0" damping="{damping}"/>
<geom type="capsule" size="0.03" fromto="0 0 0 0 0 {end}" mass="{mass}" contype="0"/>"""


def _there_and_back(rng: _Rng, far: np.ndarray) -> np.ndarray:
    periods = rng.uniform(250, 450, len(far))
    return far * (1 - np.cos(2 * np.pi * np.arange(_STEPS)[:, None] / periods)) / 2


def _links(rng: _Rng, seed: int, count: int) -> tuple[Document, np.ndarray]:
    """A pendulum or an arm under gravity, whose motors can lift it two to three times over."""
    lengths, masses = rng.uniform(0.25, 0.6, count), rng.uniform(0.5, 2, count)
    bodies, motors = "", ""
    for k, (above, length, mass) in enumerate(zip([0, *lengths], lengths, masses, strict=False)):
        damping, weight = mass * log_uniform(rng, 0.03, 0.3), 9.81 * masses[k:].sum()
        bodies += _LINK.format(k=k, above=-above, end=-length, mass=mass, damping=damping)
        most = rng.uniform(2, 3) * weight * lengths[k:].sum() / 2
        motors += f'<motor name="t{k}" joint="q{k}" ctrlrange="{-most} {most}"/>'
    path = Path(gettempdir(), f"ddmpc_campaign_{seed}.xml")
    path.write_text(
        f"<mujoco><worldbody>{bodies}{'</body>' * count}</worldbody>"
        f"<actuator>{motors}</actuator></mujoco>",
        encoding="utf-8",
    )
    far = rng.choice([-1, 1], count) * rng.uniform(1.2, 3.1, count)
    return {"period": 0.025, "plant": {"kind": "mujoco", "file": str(path)}}, _there_and_back(
        rng, far
    )


def _wheeled(rng: _Rng) -> tuple[Document, np.ndarray]:
    """A base that gathers speed along a winding path."""
    t, lags = np.arange(_STEPS) / 10, rng.uniform(0.1, 0.5, 2).tolist()
    speed = rng.uniform(0.2, 0.6) * (1 - np.exp(-t / 2)) * np.clip((t[-1] - t) / 4, 0, 1)
    heading = np.cumsum(speed * rng.uniform(0.7, 2) * np.sin(t / rng.uniform(3, 8))) / 10
    place = np.cumsum(speed * np.exp(1j * heading)) / 10
    plant = {"kind": "wheeled", "speed_lag": lags[0], "turn_lag": lags[1], "angles": ["y3"]}
    found = {"period": 0.1, "plant": plant, "controller": {"u_min": [-1, -2], "u_max": [1, 2]}}
    return found, np.column_stack([place.real, place.imag, heading])


def draw_nonlinear(seed: int) -> Document:
    """Return the scenario of a seed. An MJCF file for it is left among the temporary files."""
    rng = np.random.default_rng([seed, 26])
    links = int(rng.choice(3, p=[0.3, 0.4, 0.3]))
    document, wanted = _links(rng, seed, links) if links else _wheeled(rng)
    noise, when = log_uniform(rng, 1e-4, 2e-3), int(rng.integers(80, 200))
    outage = int(rng.integers(1, 9 if links else 16))
    attack = {"kind": "periodic", "start": 20, "attacked": outage, "network_noise": noise}
    attack["free"] = int(rng.integers(2, 8))
    troubles = [
        (attack, {"delay": int(rng.integers(1, 3)) * document["period"]}),
        (attack, {"spikes": 0.01, "spike_size": log_uniform(rng, 0.05, 1)}),
        (document["plant"], {"disturbance": rng.uniform(-0.1, 0.1), "disturbance_start": when}),
        (document["plant"], {"kick": rng.uniform(-0.05, 0.05), "kick_step": when}),
        (document["plant"], {"gain": rng.uniform(0.9, 1.1), "gain_start": when}),
    ]
    for section, keys in troubles:
        section.update(keys if rng.random() < 0.2 else {})
    document["controller"] = document.get("controller", {}) | {"reference": wanted.tolist()}
    general = {"format": FORMAT_VERSION, "seed": seed, "steps": _STEPS}
    return general | document | {"attack": attack, "data": {"measurement_noise": noise}}


def try_nonlinear(seed: int) -> Iterator[tuple[str, str, Document]]:
    """Yield each property, what went wrong if anything did, and the scenario."""
    document = draw_nonlinear(seed)
    scenario = Scenario(document, Path(), f"nonlinear case {seed}")
    run, wanted = simulate(scenario, describe=False), np.array(document["controller"]["reference"])
    errors = (run.outputs - wanted[: len(run.outputs)]) / np.ptp(wanted, axis=0)
    miss = np.sqrt(np.mean(errors[len(errors) // 2 :] ** 2, axis=0)).max()
    is_bad, (word, sentence) = len(errors) < _STEPS or not miss < _BAD, verdict(run)
    wrong = f"it misses by {miss:.1%} of its move. {sentence}"
    yield "nonlinear plants", wrong * bool(is_bad), document
    if is_bad or miss < _GOOD:
        yield (
            "bad runs" if is_bad else "good runs",
            wrong * bool((word == "held") == is_bad),
            document,
        )
    limits = scenario.mpc.limits
    passed = np.maximum(limits.u_min - run.inputs, run.inputs - limits.u_max).max()
    yield "hard limits", f"an input passes its box by {passed:.3g}" * bool(passed > 1e-9), document
    stuck = [name for name, s in sensor_summary(run)["sensors"].items() if s["stuck_steps"]]
    yield "sensors", f"{stuck} are called stuck" * bool(stuck), document
