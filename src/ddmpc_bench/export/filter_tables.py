"""The tables of the filter, its bank and the validation."""

import heapq
from itertools import count

import numpy as np

from ddmpc_bench.export.tables import Tables, triangle
from ddmpc_link.arrays import Array
from ddmpc_link.linalg import solve_triangular
from ddmpc_link.status import FaultKind
from ddmpc_ros import DataDrivenMPC
from ddmpc_ros.data.hankel import qr_factor
from ddmpc_ros.estimation.gains import FilterGains
from ddmpc_ros.estimation.inputs import LONGEST_GAP
from ddmpc_ros.estimation.interface import Uncertainty, Update
from ddmpc_ros.estimation.signatures import Signatures
from ddmpc_ros.identification.predictor import rollout

__all__ = ["add_filter", "update_size"]


def update_size(states: int, readings: int) -> int:
    """Return the reals in a `ddmpc_update`."""
    return (states + readings) * (states + readings + 1) // 2 + states


def add_filter(tables: Tables, mpc: DataDrivenMPC, gains: FilterGains, most_warm: float) -> None:
    """Add them, with at most this many of the updates that the warm-up has worked out."""
    settings, fit, p, n = mpc.settings, mpc.predictor, gains.outputs, len(gains.a)
    tables.section("the filter")
    tables.constants(
        FILTERED=settings.filter,
        OFFSET_FREE=settings.offset_free,
        REJECTS_SPIKES=settings.spikes == "reject",
        TAKES_PARTIAL=settings.missing == "use",
        WATCHES=settings.filter and settings.stuck == "reject",
        LOG_GROWTH=float(np.log(max(np.abs(fit.poles).max(), 1))),
    )
    _add_model(tables, gains)
    starts = gains.first.node.prior, gains.known_disturbance.node.prior
    tables.reals(
        NOISE_SIZE=gains.noise_size,
        NETWORK_NOISE=gains.network_noise,
        INPUT_SCALE=fit.input_scale,
        START_DEVIATION=[np.diag(np.asarray(prior))[-2] for prior in starts],
    )
    # The root of what the noise adds to the innovations and the state, for 1 to `lag` new samples.
    size = gains.lag * p + n
    joint = (
        qr_factor(np.vstack([each.innovation_error, each.state_error])[:, n:].T).T
        for each in gains._updates._predictions.values()
    )
    tables.reals(JOINT_NOISE=[triangle(np.pad(root, (0, size - len(root)))) for root in joint])
    _add_powers(tables, gains)
    _add_graph(tables, gains, most_warm)

    tables.section("faults")
    named = np.isfinite(mpc.no_reading)
    tables.constants(ANY_NO_READING=named.any())
    tables.integers("unsigned char", HAS_NO_VALUE=named)
    tables.reals(NO_VALUE=np.where(named, mpc.no_reading, 0))
    near = gains.near(gains.initial)
    directions = Signatures(gains, near).directions
    steps = rollout(near, 0 * near.b, [np.diag(fit.input_scale)] * (gains.lag + 2))[1]
    tables.matrices(
        BY_JUMP=directions[FaultKind.JUMP],
        BY_KNOCK=directions[FaultKind.KNOCK],
        BY_LOAD=directions[FaultKind.LOAD],
        BY_MODEL=directions[FaultKind.MODEL],
        STEP_RESPONSE=np.abs(steps).max(axis=0),
    )
    silent = (tuple(i for i in range(p) if bits >> i & 1) for bits in range(1, 2**p))
    tables.integers("unsigned char", SHOWS_ALL_MODES=[True, *map(mpc.detects_without, silent)])


def _add_model(tables: Tables, gains: FilterGains) -> None:
    """Add the maps of the state, for deviations from the centre. The state's last entry is 1."""
    fit, n, lag = gains.predictor, len(gains.a), gains.lag
    y, u = tables.rounded(fit.output_centre), tables.rounded(fit.input_centre)
    window = np.tile(np.append(y, u), lag)
    state = np.where(np.arange(n) < gains.order, gains.state_from(window), gains.initial)

    def centred(matrix: Array, other: Array, result: Array | float) -> Array:
        """Return a map of (the state, another signal), given that and the result at the centre."""
        found = matrix.copy()
        found[:, n - 1] = matrix @ np.append(state, other) - result
        return found

    model = np.block([[gains.a, gains.b], [gains.c, gains.d]])
    tables.reals(CENTRE=np.append(y, u))
    tables.matrices(
        MODEL=centred(model, u, np.append(state - gains.initial, y)),
        CLEANING=centred(gains._updates.cleaning[-lag * len(y) :], window, np.tile(y, lag)),
        DISTURBANCE=centred(gains.disturbance, u, 0.0),
    )


def _add_powers(tables: Tables, gains: FilterGains) -> None:
    """Add Aᵏ, and the root Gₖ of what the noise adds in k steps, for k = 1, 2, 4, ..."""
    powers, roots = [gains.a], [qr_factor(gains.state_noise.T).T]
    while 2 ** len(powers) < LONGEST_GAP:
        power, root = (matrix.clip(-1e70, 1e70) for matrix in (powers[-1], roots[-1]))
        roots.append(qr_factor(np.hstack([power @ root, root]).T).T)
        powers.append(power @ power)
    tables.constants(POWERS=len(powers))
    tables.reals(POWER=[power.T for power in powers], POWER_NOISE=[*map(triangle, roots)])


def _add_graph(tables: Tables, gains: FilterGains, most: float) -> None:
    """Add the two updates that start a filter, and the edges that are fewest steps from those."""
    updates = [(gains.first, gains.lag), (gains.known_disturbance, gains.lag)]
    numbers = {gains.first.node: 0, gains.known_disturbance.node: 1}
    edges: dict[tuple[int, int], int] = {}
    waiting: list[tuple[int, int, int, Uncertainty]] = []
    order = count()

    def reach(node: Uncertainty, steps: int) -> None:
        for gap in node.after:
            if isinstance(gap, int):
                heapq.heappush(waiting, (steps + gap, next(order), gap, node))

    reach(gains.first.node, 0)
    reach(gains.known_disturbance.node, 0)
    while waiting and len(edges) < most:
        steps, _, gap, node = heapq.heappop(waiting)
        edges[numbers[node], gap] = len(updates)
        if (update := node.after[gap]).node not in numbers:
            numbers[update.node] = len(updates)
            reach(update.node, steps)
        updates.append((update, min(gap, gains.lag)))

    gaps = range(1, max((gap for _, gap in edges), default=1) + 1)
    nodes = [[numbers[n] for n in gains._known.get(gap, ()) if n in numbers] for gap in gaps]
    tables.constants(WARM_UPDATES=len(updates), WARM_GAPS=len(gaps))
    tables.integers(
        "short",
        WARM_AFTER=[edges.get((node, gap), 0) for node in range(len(updates)) for gap in gaps],
        WARM_NODES=[node for group in nodes for node in group],
        WARM_NODES_FROM=np.cumsum([0, *map(len, nodes)]),
    )
    texts = [_update(tables, gains, update, rows, numbers[update.node]) for update, rows in updates]
    tables.array("ddmpc_update WARM", texts)


def _update(tables: Tables, gains: FilterGains, update: Update, rows: int, node: int) -> str:
    """Return a `ddmpc_update`. The matrix gives ε = W y + ... and ξ⁺ = K W y + ..., for new y."""
    n, p, k = len(gains.a), gains.outputs, rows * gains.outputs
    columns = np.arange(n, update.matrix.shape[1]).reshape(gains.lag, -1)[-rows:, :p].ravel()
    whiten = update.matrix[-k:, columns]
    gain = solve_triangular(whiten.T, update.matrix[:n, columns].T)  # Kᵀ
    root = update.node.root
    first, second, variances, last = (
        f"{{{tables.listed(part)}}}"
        for part in (triangle(whiten), gain, (root[:-1] ** 2).sum(axis=1), triangle(root))
    )
    figures = f"{tables.number(update.log_det)}, {update.readings}"
    return f"{{{first}, {second}, {figures}, {variances}, {{{node}, {last}}}}}"
