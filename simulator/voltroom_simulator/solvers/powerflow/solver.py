"""One feeder's power flow, by whichever method suits the network and the operating point."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from voltroom_simulator.base.arrays import ComplexArray, FloatArray, IntArray, compiled, complex_of
from voltroom_simulator.base.errors import NoSolutionError
from voltroom_simulator.devices.load.demand import load_slope, zip_weights
from voltroom_simulator.network.feeder import BASE_KVA, Feeder
from voltroom_simulator.solvers.powerflow.sweep import linear_response, radial_network, sweep

if TYPE_CHECKING:
    from voltroom_simulator.solvers.powerflow.jacobian import Jacobian


class PowerFlow:
    """Prepares a feeder once, then solves it for any load and generation (kW + j kvar by bus)."""

    def __init__(
        self, feeder: Feeder, weights: FloatArray | None = None, tolerance_pu: float = 1e-10
    ) -> None:
        self.feeder = feeder
        self.weights = zip_weights() if weights is None else weights
        self.tolerance_pu = tolerance_pu
        self.radial = radial_network(feeder) if feeder.is_radial else None
        self._series_pu = 1 / complex_of(feeder.r_pu, feeder.x_pu)
        self._flat = np.ones(len(feeder.bus_ids), np.complex128)

    @cached_property
    def jacobian(self) -> "Jacobian":
        from voltroom_simulator.solvers.powerflow.jacobian import Jacobian

        return Jacobian(self.feeder)

    def solve(
        self,
        load_kva: ComplexArray,
        generation_kva: ComplexArray,
        source_pu: float = 1.0,
        start: ComplexArray | None = None,
    ) -> ComplexArray:
        """Complex bus voltages in pu. `load_kva` is at 1 pu. Raises `NoSolutionError`."""
        voltage = self._flat * source_pu if start is None else start.copy()
        voltage[self.feeder.source] = source_pu
        problem = self.weights, load_kva, generation_kva, self.tolerance_pu
        if self.radial is not None and sweep(*self.radial, *problem, voltage):
            return voltage

        from voltroom_simulator.solvers.powerflow.newton import newton

        injected = generation_kva + self.feeder.fixed_kva
        problem = self.weights, load_kva, injected, self.tolerance_pu
        if start is not None:
            with suppress(NoSolutionError):
                return newton(self.jacobian, *problem, voltage)
        return newton(self.jacobian, *problem, self._flat * source_pu)

    def response(
        self, voltage: ComplexArray, extra_kva: ComplexArray, slope_kva_per_pu: ComplexArray
    ) -> FloatArray:
        """Roughly how |V| changes if each bus injects `extra + slope × Δ|V|` more."""
        if self.radial is not None:
            return linear_response(*self.radial[:4], voltage, extra_kva, slope_kva_per_pu)
        factors = self.jacobian.factorise(voltage, -slope_kva_per_pu)
        return self.jacobian.solve(factors, extra_kva)[1]

    def sensitivities(
        self, voltage: ComplexArray, load_kva: ComplexArray, injections_pu: FloatArray
    ) -> FloatArray:
        """The linearised change of the solution `voltage` for each column of `injections_pu`.

        Rows 2i and 2i + 1 are bus i's P and Q in the injections, and its angle and |V| in the
        result.
        """
        slope = load_slope(np.abs(voltage), load_kva, self.weights)
        return np.ascontiguousarray(self.jacobian.factorise(voltage, slope).solve(injections_pu))

    def flows(self, voltage: ComplexArray) -> tuple[ComplexArray, complex, complex]:
        """Power into each branch at its `from` end, the losses, and the source's branch power."""
        feeder = self.feeder
        return _flows(
            feeder.from_bus,
            feeder.to_bus,
            feeder.ratio,
            self._series_pu,
            feeder.shunt_kw,
            feeder.source,
            voltage,
        )


@compiled
def _flows(
    from_bus: IntArray,
    to_bus: IntArray,
    ratio: FloatArray,
    series_pu: ComplexArray,
    shunt_kw: FloatArray,
    source: int,
    voltage: ComplexArray,
) -> tuple[ComplexArray, complex, complex]:
    sent_kva = np.empty(len(series_pu), np.complex128)
    loss_kva = head_kva = 0j
    for k in range(len(series_pu)):
        near, far = ratio[k] * voltage[from_bus[k]], voltage[to_bus[k]]
        current = ((near - far) * series_pu[k]).conjugate() * BASE_KVA
        sent_kva[k] = near * current
        loss_kva += (near - far) * current
        if from_bus[k] == source:
            head_kva += near * current
        elif to_bus[k] == source:
            head_kva -= far * current
    for i in range(len(voltage)):
        loss_kva += shunt_kw[i] * (voltage[i].real ** 2 + voltage[i].imag ** 2)
    return sent_kva, loss_kva, head_kva
