import numpy as np
import pytest

from voltroom_controllers.optimal.curve_synthesis import _terminal_limits_pu


@pytest.mark.parametrize("rounding_pu", [-1e-9, 1e-9])
def test_of_two_buses_at_their_limit_a_plant_guards_the_one_that_it_moves_most(rounding_pu):
    # The plant is at bus 0. Bus 1 follows half of its rise, and bus 2 a tenth.
    dv = np.array([[1e-4, 0], [5e-5, 0], [1e-5, 0]])
    v_pu, first = np.array([1.03, 1.049, 1.049 + rounding_pu]), np.zeros(1, np.int64)
    guard_pu = _terminal_limits_pu(dv, first, first, v_pu, 1.05, 1.0)
    assert guard_pu == pytest.approx([1.03 + 0.001 / 0.5])
