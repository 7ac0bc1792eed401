"""The machine study: how many identical generators a bus takes before there is no steady state.

Source: Martianto 2008, chapter 6.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.analysis.stability.indices import branches_of, indices_at
from voltroom_simulator.base.arrays import ComplexArray
from voltroom_simulator.base.errors import InputError, NoSolutionError, suggestion
from voltroom_simulator.devices.machine.arrays import output_kw_of
from voltroom_simulator.model.machine_settings import ONLY_FOR, MachineSettings
from voltroom_simulator.solvers.powerflow.solver import PowerFlow
from voltroom_studies.closed_loop.subject import validated
from voltroom_studies.reporting.results import Row, for_json
from voltroom_studies.stability.operating_point import OperatingPoint

MAX_DEFAULT_BUSES = 300
"""The largest feeder on which every bus is tried by default. A judgement: the time grows with the
square of the number of buses.
"""

_SCALED_WITH_RATING = ("output_kw", "capacitor_kvar", "q_max_kvar")
_FIGURES = ("v_machine_pu", "v_load_pu", "v_min_pu", "q_kvar", "slip", "pqvsi", "critical_branch")
"""What a bus's row repeats from its last step with a steady state."""


def study_machines(
    point: OperatingPoint,
    buses: Sequence[str] = (),
    like: str | None = None,
    unit: Mapping[str, Any] = {},
    load_bus: str | None = None,
    load_power_factor: float = 1.0,
    max_units: int = 100,
    report: Path | None = None,
) -> Row:
    """Add units one by one at each of `buses` in turn, or at every bus.

    The unit is the scenario's machine `like`, whose place it takes, or else the default one. `unit`
    changes its settings. At `load_bus` the load grows by the units' output.
    """
    network, machines = point.network, point.model.machines
    ids = [machine.id for machine in machines]
    if like is not None and like not in ids:
        raise InputError(f'--machine: unknown machine "{like}". {suggestion(like, ids)}')
    if not 0.1 <= abs(load_power_factor) <= 1:
        raise InputError("--load-power-factor must be 0.1 to 1, or −0.1 to −1 to lead.")
    template = machines[ids.index(like)] if like else None
    changes = {key: value for key, value in unit.items() if value is not None}
    kept = _inherited_settings(template, changes) if template else {}
    identity = {"id": like or "new", "bus": "any", "units": 1}
    one_unit = validated(MachineSettings, kept | changes | identity)
    buses = buses or ([template.bus] if template else _every_bus(point, one_unit))
    for bus in buses:
        network.bus_index(bus, "--buses")

    at = None if load_bus is None else network.bus_index(load_bus, "--load-bus")
    kvar_per_kw = np.sqrt(1 - load_power_factor**2) / load_power_factor
    counter = _UnitCounter(point, one_unit, like, at, complex(1, kvar_per_kw))
    rows = [counter.at(bus, max_units) for bus in dict.fromkeys(buses)]
    rows.sort(key=lambda row: -row["most_units"])
    result = point.figures() | {
        "unit_kw": counter.unit_kw,
        "kind": one_unit.kind,
        "load_bus": load_bus,
        "bus": rows[0]["bus"],
        "most_units": rows[0]["most_units"],
        "buses": rows,
    }
    if report:
        from voltroom_studies.stability.reports import machines_report

        machines_report(point, result).write(report)
    return result


def _inherited_settings(template: MachineSettings, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a machine's settings that still apply to a unit with these changes."""
    dropped = {"profile"}
    if changes.get("kind", template.kind) != template.kind:
        dropped.update(ONLY_FOR[template.kind])
    if changes.keys() & (modes := {"power_factor", "v_pu"}):
        dropped |= modes
    kept = template.model_dump(exclude_defaults=True, exclude=dropped)
    scale = changes.get("rated_kw", template.rated_kw) / template.rated_kw
    if not 0 < scale < np.inf:  # so that the refusal names the rating
        return kept
    return kept | {key: scale * kept[key] for key in _SCALED_WITH_RATING if key in kept}


def _every_bus(point: OperatingPoint, one_unit: MachineSettings) -> list[str]:
    network = point.network
    if (count := len(network.bus_ids)) > MAX_DEFAULT_BUSES:
        raise InputError(f"{network.name} has {count:,} buses. Name those to try with --buses.")
    left_out = {network.bus_ids[network.source]}
    left_out |= {each.bus for each in point.model.machines if each.v_pu and one_unit.v_pu}
    return [bus for bus in network.bus_ids if bus not in left_out]


class _UnitCounter:
    """Adds units at a bus, one by one, until the power flow has no solution."""

    def __init__(
        self,
        point: OperatingPoint,
        one_unit: MachineSettings,
        replaced: str | None,
        load_bus: int | None,
        load_per_kw: complex,
    ) -> None:
        self._point, self._unit, self._load_bus = point, one_unit, load_bus
        kept = [k for k, each in enumerate(point.model.machines) if each.id != replaced]
        self._others = [point.model.machines[k] for k in kept]
        self._others_kw = point.output_kw[kept]
        self._flow = PowerFlow(point.network, machines=self._others)
        self._branches = branches_of(point.network)
        self.unit_kw = float(output_kw_of([one_unit])[0])
        self._growth_kva = np.zeros_like(point.load_kva)
        if load_bus is not None:
            self._growth_kva[load_bus] = self.unit_kw * load_per_kw
        # With no steady state to begin with, every bus would seem to take nothing.
        if not replaced:
            self._flow.output_kw = self._others_kw
            self._flow.solve(point.load_kva, point.generation_kva, point.scenario.source_pu)

    def at(self, bus: str, max_units: int) -> Row:
        """The result's row for one bus."""
        point, flow, steps, voltage = self._point, self._flow, [], None
        for units in range(1, max_units + 1):
            group, last = self._unit.model_copy(update={"bus": bus, "units": units}), flow.slip_or_q
            flow.set_machines([*self._others, group])
            flow.output_kw, flow.slip_or_q = np.append(self._others_kw, units * self.unit_kw), last
            powers = point.load_kva + units * self._growth_kva, point.generation_kva
            try:
                voltage = flow.solve(*powers, point.scenario.source_pu, voltage)
            except NoSolutionError:
                break
            steps.append({"units": units, **self._figures(voltage)})
        low_pu, high_pu = point.model.band_pu
        inside = [
            each for each in steps if low_pu <= each["v_min_pu"] <= each["v_max_pu"] <= high_pu
        ]
        return {
            "bus": bus,
            "most_units": len(steps),
            "most_kw": len(steps) * self.unit_kw,
            "limit": "largest_size" if len(steps) == max_units else "no_solution",
            "most_units_in_band": inside[-1]["units"] if inside else 0,
            **{key: steps[-1][key] if steps else None for key in _FIGURES},
            "steps": steps,
        }

    def _figures(self, voltage: ComplexArray) -> Row:
        v_pu, pqvsi = np.abs(voltage), indices_at(self._branches, voltage).pqvsi
        worst = int(np.nan_to_num(pqvsi, nan=-1).argmax())
        index = for_json(pqvsi[worst])
        return {
            "q_kvar": float(self._flow.machine_kva(voltage)[-1].imag),
            "v_machine_pu": float(v_pu[self._flow.machines.bus[-1]]),
            "v_load_pu": None if self._load_bus is None else float(v_pu[self._load_bus]),
            "v_min_pu": float(v_pu.min()),
            "v_max_pu": float(v_pu.max()),
            "slip": float(self._flow.slip_or_q[-1]) if self._unit.kind == "induction" else None,
            "pqvsi": index,
            "critical_branch": None if index is None else self._point.network.branch_names[worst],
        }
