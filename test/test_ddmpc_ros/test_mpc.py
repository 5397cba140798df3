import numpy as np
import pytest

from ddmpc_ros import DataDrivenMPC, InputError, MPCSettings, ResilientController
from support import stable_record

U, Y = stable_record(0)
BASE = {"horizon": 10, "lag": 2, "noise_bound": 0.01}
TIME = np.arange(80)[:, None]
HOLED = np.where(TIME == 7, np.nan, Y)


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ([(U[:40], Y[:40])], "at least 41 samples"),
        ([(U[:13], Y[:13])] * 9, "28 stretches of 14 samples"),
        ([(np.ones((80, 2)), Y)], "persistently exciting of order 0"),
        ([(np.sin(0.3 * TIME), Y)], "order 2, and order 14 is needed"),
        ([(np.sin(0.3 * TIME).round(7), Y)], "order 2, and order 14 is needed"),
        ([(U[:, [0, 0]], Y)], "inputs that move together"),
        ([(U, HOLED)], "y of record 1 is not finite .* at sample 7"),
        ([(U, Y[:70])], "one row for each sample"),
        ([(U.T, Y.T)], "transpose"),
        ([(U, Y), (U, Y[:, :1])], "differ in their number"),
        ([(U * 1j, Y)], "real numbers"),
        ((U, Y), r"such as \[\(u, y\)\]"),
        ([], "no records"),
    ],
)
def test_unusable_data_is_refused_with_the_remedy(records, message):
    with pytest.raises(InputError, match=message):
        DataDrivenMPC(records, MPCSettings(**BASE))


@pytest.mark.parametrize("settings", [{}, {"setpoint": 0}])
def test_small_random_inputs_about_a_large_offset_are_exciting(settings):
    plans = [
        DataDrivenMPC([(shift + U, Y)], MPCSettings(**BASE | settings, affine=True))
        .solve(shift + U[:2], Y[:2])
        .inputs
        - shift
        for shift in (10, 1e7)
    ]
    np.testing.assert_allclose(*plans, atol=1e-3)


def test_the_number_of_samples_asked_for_is_enough():
    mpc = DataDrivenMPC([(U[:41], Y[:41])], MPCSettings(**BASE))
    assert mpc.solve(U[:2], Y[:2]).inputs.shape == (10, 2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"horizon": 3}, r"at least lag \+ order = 2 \+ 2 = 4"),
        ({"order": 9}, "horizon 10 is too short"),
        ({"horizon": 501}, "from 2 to 500"),
        ({"input_weight": 0}, "input_weight must be symmetric and positive definite"),
        ({"output_weight": [[1, 2], [2, 1]]}, "positive definite"),
        ({"output_weight": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"output_weight": [1, 2, 3]}, "a list of 2"),
        ({"noise_bound": float("nan")}, "noise_bound: needs a finite number"),
        ({"lambda_g": -1}, "above 0.*'auto'"),
        ({"u_min": 1, "u_max": -1}, "must be below u_max"),
        ({"u_min": 1}, "exclude zero"),
        ({"u_max": [1, 1, 1]}, "3 values for 2 channels"),
        ({"terminal": "equal"}, "Did you mean 'equality'"),
        ({"offset_free": True, "filter": False}, "filter: true"),
        ({"input_set": {"radius": 1}, "solver": "osqp"}, "cannot handle input_set"),
    ],
)
def test_unusable_settings_are_refused_with_the_remedy(changes, message):
    with pytest.raises(InputError, match=message):
        DataDrivenMPC([(U, Y)], MPCSettings(**BASE | changes))


@pytest.mark.parametrize(
    ("window", "message"),
    [
        ((U[:3], Y[:2]), r"u_past has shape \(3, 2\), but must have shape \(2, 2\)"),
        ((U[:2], Y[:2].ravel()), "y_past has shape"),
        ((U[:2], HOLED[6:8]), "not finite"),
        ((U[:2], "y"), "arrays of numbers"),
    ],
)
def test_a_bad_window_is_refused(window, message):
    mpc = DataDrivenMPC([(U, Y)], MPCSettings(**BASE, lambda_g=1, lambda_h=1))
    with pytest.raises(InputError, match=message):
        mpc.solve(*window)


@pytest.mark.slow
@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e300])
@pytest.mark.parametrize("column", [0, 3])
def test_a_step_counts_a_window_that_is_not_finite_as_lost(value, column, filtered):
    missing = "drop" if np.isnan(value) else "use"
    settings = MPCSettings(**BASE, lambda_g=1, lambda_h=1, filter=filtered, missing=missing)
    mpc = DataDrivenMPC([(U, Y)], settings)
    windows = {step: np.hstack([Y, U])[step - 2 : step] for step in (2, 3, 4)}
    bad = windows[3].copy()
    bad[1, column] = value

    def commands(third):
        controller = ResilientController(mpc)
        return [controller.step(k, w)[1].tolist() for k, w in (windows | {3: third}).items()]

    assert commands(bad) == commands(None)


@pytest.mark.parametrize("window", [np.zeros((3, 4)), np.zeros(8), "window"])
def test_a_step_refuses_a_window_of_another_shape(window):
    mpc = DataDrivenMPC([(U, Y)], MPCSettings(**BASE, lambda_g=1, lambda_h=1))
    with pytest.raises(InputError, match="window"):
        ResilientController(mpc).step(2, window)
