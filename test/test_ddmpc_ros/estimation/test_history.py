import numpy as np

from ddmpc_ros.estimation.history import WindowHistory
from ddmpc_ros.estimation.kalman import Measurement


def test_to_blank_a_sensor_spares_the_arrays_that_estimates_share():
    """After learning, the estimate of the earlier model is not made anew, and must stay finite."""
    history, shared = WindowHistory(lag=2, outputs=2), np.ones((4, 2, 3))
    history.entries.extend((Measurement(step, w, {}), ()) for step, w in enumerate(shared, 10))
    assert history.blank(output=1, since=11) == 12
    assert np.isfinite(shared).all()
    blanked = np.isnan([seen.window for seen, _ in history.entries])
    assert np.argwhere(blanked).tolist() == [[2, 1, 1], [3, 0, 1], [3, 1, 1]]
