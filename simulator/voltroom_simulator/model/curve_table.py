"""A Q(U) and a P(U) curve for every plant, as arrays, with reactive power taking priority."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from voltroom_simulator.base.arrays import BoolArray, FloatArray
from voltroom_simulator.model.commands import Commands, Curves, SetpointArrays, curve_rows
from voltroom_simulator.model.model import Ratings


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

    def setpoints(self, ratings: Ratings, explain: Callable[[], dict[str, Any]]) -> SetpointArrays:
        volt_var = Curves(self.q_v_pu, self.q_kvar, self.q_response_s)
        volt_watt = Curves(self.p_v_pu, self.p_kw, self.p_response_s)
        rows = curve_rows(self.optimum_kvar, volt_var, volt_watt)
        commands = Commands(ratings.ids, np.arange(len(rows)), rows).only(ratings.controlled)
        return SetpointArrays({"pv": commands}, None, self.valid_s, explain)
