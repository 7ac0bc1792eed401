import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from voltroom_simulator.readers.tables.resampling import Interpolant


def column(values):
    return np.array(values, dtype=float)[:, None]


def test_held_records_are_averaged_by_their_share_of_the_step():
    means = Interpolant(column([100, 400, 700]), 10.0).means(5.0, 15.0, 3)
    np.testing.assert_allclose(means[:, 0], [300, 700, 700])


def test_a_loop_wraps_in_both_directions():
    means = Interpolant(column([100, 400, 700]), 10.0, loop=True).means(-5.0, 10.0, 5)
    np.testing.assert_allclose(means[:, 0], [400, 250, 550, 400, 250])


def test_the_means_of_a_straight_line_give_the_line_back():
    means = Interpolant(column([150, 250, 350, 450]), 100.0, smooth=True).means(0.0, 1.0, 400)
    np.testing.assert_allclose(means[:, 0], 100.5 + np.arange(400))


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.just(0.0) | st.floats(0, 1400), min_size=1, max_size=24), st.booleans())
def test_a_smooth_curve_keeps_each_records_energy_and_has_no_jumps(records, loop):
    seconds = Interpolant(column(records), 3600.0, smooth=True, loop=loop).means(
        0.0, 1.0, 3600 * len(records)
    )
    # Negative values are clipped, so any that arose would show here as extra energy.
    np.testing.assert_allclose(seconds.reshape(-1, 3600).mean(axis=1), records, atol=1e-6)
    assert np.abs(np.diff(seconds[:, 0])).max() < 3
