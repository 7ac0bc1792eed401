import numpy as np
import pytest

from rig.networks import admittance_pu, random_feeder
from voltroom_simulator.solvers.powerflow.elimination import (
    Matrix,
    admittance_matrix,
    factorise,
    plan_elimination,
    substitute,
)

pytestmark = pytest.mark.parametrize("ties", [0, 12], ids=["radial", "meshed"])


def test_each_complex_case_agrees_with_a_dense_solution(ties):
    feeder, random = random_feeder(3, ties=ties), np.random.default_rng(0)
    plan, z_pu = plan_elimination(feeder), feeder.r_pu + 1j * feeder.x_pu
    matrix = admittance_matrix(feeder, plan, z_pu[:, None] * [1, 2])
    matrix.diagonal[:] += 1j
    values = random.random((30, 2)) + 0j
    expected = [
        np.linalg.solve(admittance_pu(feeder) / (case + 1) + 1j * np.eye(30), values[:, case])
        for case in range(2)
    ]
    factorise(plan, matrix)
    substitute(plan, matrix, values, False)
    assert pytest.approx(np.array(expected)) == values.T


def test_unsymmetric_blocks_with_a_slack_source_agree_with_a_dense_solution(ties):
    feeder, random = random_feeder(4, ties=ties), np.random.default_rng(0)
    plan, buses = plan_elimination(feeder), np.arange(30)
    earlier = np.repeat(plan.order, np.diff(plan.starts))
    matrix = Matrix(
        random.random((30, 2, 2)) + 9 * np.eye(2), *random.random((2, len(earlier), 2, 2))
    )
    dense = np.zeros((30, 2, 30, 2))
    dense[buses, :, buses], dense[earlier, :, plan.later], dense[plan.later, :, earlier] = matrix
    dense[feeder.source] = 0
    dense[feeder.source, :, feeder.source] = np.eye(2)
    values = random.random((30, 2, 3))
    expected = np.linalg.solve(dense.reshape(60, 60), values.reshape(60, 3))
    factorise(plan, matrix)
    substitute(plan, matrix, values, True)
    assert values.reshape(60, 3) == pytest.approx(expected)
