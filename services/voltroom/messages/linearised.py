"""The sensitivities in an unbalanced feeder's model message."""

from typing import Any

import numpy as np
from pydantic import BaseModel, FiniteFloat

from voltroom.messages.wire import json_object
from voltroom_simulator.base.errors import InputError
from voltroom_simulator.model.model import Linearised
from voltroom_simulator.network.feeder import Feeder

_Values = list[FiniteFloat]
_Columns = list[_Values]  # a list for each plant or device, with a value for each row


class LinearisedFields(BaseModel):
    """The fields of `Linearised`. Those with a default are not in every release's message."""

    p_kw: _Values
    q_kvar: _Values
    dloss_dp: _Values
    dloss_dq: _Values
    dv_dp: _Columns
    dv_dq: _Columns
    dregulated_dp: _Columns = []
    dregulated_dq: _Columns = []
    rest_low_pu: _Values = []
    rest_high_pu: _Values = []
    branches: list[int] = []
    dflow_kw_dp: _Columns = []
    dflow_kvar_dp: _Columns = []
    dv_dposition: _Columns = []
    dloss_dposition: _Values = []
    group: list[int] = []

    def checked(self, feeder: Feeder, plants: int) -> Linearised:
        """Raises `InputError` for an array that does not fit the model."""
        buses, branches = len(feeder.bus_ids), len(self.branches)
        regulators = len(feeder.regulators) if self.rest_low_pu else 0
        devices = len(feeder.regulators) + len(feeder.capacitors) if self.dloss_dposition else 0
        columns = len(set(self.group)) or plants
        if self.group and (len(self.group) != plants or set(self.group) != set(range(columns))):
            raise InputError("linearised.group should number each plant's group, from 0.")
        shapes = {
            ("p_kw", "q_kvar"): (plants,),
            ("dloss_dp", "dloss_dq"): (columns,),
            ("dv_dp", "dv_dq"): (columns, buses),
            ("dregulated_dp", "dregulated_dq"): (columns, regulators),
            ("rest_low_pu", "rest_high_pu"): (regulators,),
            ("dflow_kw_dp", "dflow_kvar_dp"): (columns, branches),
            ("dv_dposition",): (devices, buses),
            ("dloss_dposition",): (devices,),
        }
        if not all(0 <= branch < len(feeder.from_bus) for branch in self.branches):
            raise InputError("linearised.branches names a branch that the model does not have.")
        indices = "branches", "group"
        arrays: dict[str, Any] = {name: np.array(getattr(self, name), np.int64) for name in indices}
        for names, shape in shapes.items():
            for name in names:
                try:
                    values = np.array(getattr(self, name), np.float64)
                except ValueError:  # its lists differ in length
                    values = np.array(np.nan)
                if values.shape != shape and (values.size or all(shape)):
                    size = " lists of ".join(map(str, shape))
                    raise InputError(f"linearised.{name} should have {size} values.")
                arrays[name] = values.reshape(shape).T.copy()
        return Linearised(**arrays)


def linearised_fields(linearised: Linearised) -> dict[str, object]:
    names = LinearisedFields.model_fields
    return {name: np.ascontiguousarray(getattr(linearised, name).T) for name in names}


def is_a_renewal(earlier: bytes, later: bytes) -> bool:
    """Whether two model messages differ in nothing but their sensitivities."""
    first, second = (json_object(each) | {"linearised": None} for each in (earlier, later))
    return first == second
