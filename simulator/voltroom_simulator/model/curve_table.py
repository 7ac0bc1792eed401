"""A Q(U) and a P(U) curve for every plant, as arrays, with reactive power taking priority."""

from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray, compiled
from voltroom_simulator.model.program import Programs
from voltroom_simulator.model.ratings import Ratings
from voltroom_simulator.model.setpoints import Setpoints


class CurveTable(NamedTuple):
    """Points are [plant, point]."""

    optimum_kvar: FloatArray
    q_v_pu: FloatArray
    q_kvar: FloatArray
    p_v_pu: FloatArray
    p_kw: FloatArray
    q_response_s: float
    p_response_s: float
    valid_s: float | None = None

    @property
    def form(self) -> tuple[Any, ...]:
        """All but the points' values."""
        shapes = self.q_v_pu.shape, self.p_v_pu.shape
        return *shapes, self.q_response_s, self.p_response_s, self.valid_s

    @property
    def points(self) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        return self.q_v_pu, self.q_kvar, self.p_v_pu, self.p_kw

    def keeping(self, older: "CurveTable", plants: BoolArray) -> "CurveTable":
        """These curves, but the older ones for some plants."""

        def mixed(new: FloatArray, old: FloatArray) -> FloatArray:
            return np.where(plants, old.T, new.T).T.copy()

        return self._replace(
            optimum_kvar=mixed(self.optimum_kvar, older.optimum_kvar),
            q_v_pu=mixed(self.q_v_pu, older.q_v_pu),
            q_kvar=mixed(self.q_kvar, older.q_kvar),
            p_v_pu=mixed(self.p_v_pu, older.p_v_pu),
            p_kw=mixed(self.p_kw, older.p_kw),
        )

    def setpoints(self, ratings: Ratings, why: dict[str, Any] | None = None) -> Setpoints:
        tables = (table.tolist() for table in (self.optimum_kvar, *self.points))
        rows = zip(ratings.ids, ratings.controlled, *tables, strict=True)
        commands = {
            plant_id: {
                "q_kvar": optimum_kvar,
                "priority": "q",
                "volt_var": {"v_pu": q_v_pu, "q_kvar": q_kvar, "response_s": self.q_response_s},
                "volt_watt": {"v_pu": p_v_pu, "p_kw": p_kw, "response_s": self.p_response_s},
            }
            for plant_id, controlled, optimum_kvar, q_v_pu, q_kvar, p_v_pu, p_kw in rows
            if controlled
        }
        return Setpoints.model_validate({"pv": commands, "why": why, "valid_s": self.valid_s})


Order = Setpoints | CurveTable  # what a controller in the same process may hand over


@compiled
def move_points(
    programs: Programs,
    plants: BoolArray,
    q_v_pu: FloatArray,
    q_kvar: FloatArray,
    p_v_pu: FloatArray,
    p_kw: FloatArray,
) -> None:
    """Put a table's points into programs that were made from a table of the same form."""
    for k in range(len(programs)):
        program = programs[k]
        for point in range(q_v_pu.shape[1] * plants[k]):
            program["q_curve_x"][point] = q_v_pu[k, point]
            program["q_curve_y"][point] = q_kvar[k, point]
        for point in range(p_v_pu.shape[1] * plants[k]):
            program["p_curve_v_pu"][point] = p_v_pu[k, point]
            program["p_curve_kw"][point] = p_kw[k, point]
