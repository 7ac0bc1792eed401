"""An inverter's read-only registers: its identity, its ratings and its measurements."""

import math
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version

from voltroom.protocols.modbus.sunspec.block import Block, scale_factor_for
from voltroom.protocols.modbus.sunspec.functions import OPERATING_STATES, Nameplate
from voltroom.protocols.modbus.units.chain import Chain
from voltroom_simulator.simulation import Simulation

_version = cache(version)  # it searches the disk

SUNSPEC_EPOCH = datetime(2000, 1, 1, tzinfo=UTC)
_HIGHEST_PU = 1.5
_LOWEST_PU_AT_FULL_POWER = 0.5
"""The voltage range that the scale factors of volts and amperes allow for.

Both are judgements: a wider range costs resolution, and beyond it a register may saturate.
"""

_THROTTLED_BELOW = 0.999
"""The share of available power below which a plant reads as throttled. A judgement."""


class Reading:
    """One plant in the newest state. What the power flow could not give is NaN.

    The inverter is balanced, so S = √(P² + Q²), PF = P / S, V_phase = V_line / √3 and
    I = S / (3 V_phase). These are in W, var, VA, V and A, as the registers have them.
    """

    def __init__(
        self, simulation: Simulation, k: int, nameplate: Nameplate, summed_kw: float
    ) -> None:
        """`summed_kw` is the plant's power summed over the steps so far."""
        self.state = state = simulation.reported
        self.nameplate, self.in_force = nameplate, simulation.plants.in_force(k)
        self.w, self.var = 1000 * float(state.p_kw[k]), 1000 * float(state.q_kvar[k])
        self.available_w = 1000 * float(state.available_kw[k])  # NaN if it does not report it
        # It still knows whether it has any sun, and whether it is at its maximum power point.
        known = simulation.state if math.isnan(self.available_w) else state
        self.is_asleep = bool(known.available_kw[k] <= 0)
        self.is_throttled = bool(known.p_kw[k] < _THROTTLED_BELOW * known.available_kw[k])
        self.wh = 1000 * (summed_kw * simulation.scenario.step_s / 3600)
        self.va = math.hypot(self.w, self.var)
        self.pf = self.w / self.va if self.va else 1.0  # with the sign of the real power
        self.line_v = float(state.terminal_v_pu[k]) * nameplate.nominal_v
        self.phase_v = self.line_v / math.sqrt(3)
        self.phase_a = self.va / (3 * self.phase_v) if self.phase_v else 0.0
        self.status = state.status[k]
        self.is_connected = self.status in ("on", "momentary_cessation")


def store_identity(common: Block, model: str, serial_number: str, unit_id: int) -> None:
    """Fill in the common model, 1."""
    texts = {"Mn": "Voltroom", "Md": model, "Vr": _version("voltroom"), "SN": serial_number}
    for name, text in texts.items():
        common.set_text(name, text)
    common["DA"] = unit_id


def power_scale_factor(nameplate: Nameplate) -> int:
    """The finest scale factor at which the rated VA fits an int16."""
    return scale_factor_for(1000 * nameplate.rated_kva)


def store_ratings(chain: Chain, nameplate: Nameplate, nominal_hz: float) -> None:
    """Choose the scale factors for this plant's size, and fill in what never changes."""
    power = power_scale_factor(nameplate)
    volts = scale_factor_for(_HIGHEST_PU * nameplate.nominal_v, 65_534)
    amps = scale_factor_for(3 * nameplate.rated_a / _LOWEST_PU_AT_FULL_POWER)
    w, va, var = 1000 * nameplate.rated_kw, 1000 * nameplate.rated_kva, 1000 * nameplate.q_max_kvar
    scale_factors = {"W_SF": power, "VA_SF": power, "V_SF": volts, "A_SF": amps}
    chain[701].update(scale_factors | {"Var_SF": power, "PF_SF": -4, "Hz_SF": -3, "Tmp_SF": -1})
    chain[701].update({"TotWh_SF": min(power - 1, 0), "ACType": 2, "Alrm": 0})
    chain[103].update(scale_factors | {"VAr_SF": power, "PF_SF": -2, "Hz_SF": -2, "Tmp_SF": -1})
    chain[103].update({"WH_SF": max(power, 0), "Evt2": 0})

    capacity = chain[702]
    capacity.update(scale_factors | {"Var_SF": power, "PF_SF": -4})
    ratings = {"WMax": w, "VAMax": va, "VarMaxInj": var, "VarMaxAbs": var}
    ratings |= {"AMax": nameplate.rated_a, "VNom": nameplate.nominal_v}
    capacity.update(ratings | {f"{name}Rtg": value for name, value in ratings.items()})
    modes = capacity.layout.points["CtrlModes"].symbols
    served = (bit for name, bit in modes.items() if name not in ("DYN_REACT_CURR", "SCHEDULED"))
    capacity["CtrlModes"] = sum(1 << bit for bit in served)
    capacity["NorOpCatRtg"] = var >= 0.44 * va * (1 - 1e-9)  # category B, or else A

    min_pf = math.sqrt(max(1 - (var / va) ** 2, 0.0))
    chain[120].update(dict.fromkeys(("WRtg_SF", "VARtg_SF", "VArRtg_SF"), power))
    chain[120].update({"ARtg_SF": amps, "PFRtg_SF": -4, "DERTyp": 4, "WRtg": w, "VARtg": va})
    chain[120].update({"ARtg": 3 * nameplate.rated_a, "VArRtgQ1": var, "VArRtgQ4": -var})
    chain[120].update({"PFRtgQ1": -min_pf, "PFRtgQ4": min_pf})
    chain[120].update(dict.fromkeys(("VArRtgQ2", "VArRtgQ3", "PFRtgQ2", "PFRtgQ3"), 0))
    chain[121].update(dict.fromkeys(("WMax_SF", "VAMax_SF", "VArMax_SF"), power))
    chain[121].update({"VRef_SF": volts, "VRefOfs_SF": volts, "ECPNomHz_SF": -2, "VRefOfs": 0})
    chain[121].update({"WMax": w, "VAMax": va, "VArMaxQ1": var, "VArMaxQ4": -var})
    chain[121].update({"VRef": nameplate.nominal_v / math.sqrt(3), "ECPNomHz": nominal_hz})
    chain[122].update({"WAval_SF": power, "VArAval_SF": power, "StorConn": 0})


def _operating_state(plant: Reading) -> str:
    if plant.status != "on":
        return OPERATING_STATES[plant.status]
    if plant.is_asleep:
        return "SLEEPING"
    return "THROTTLED" if plant.is_throttled else "RUNNING"


def _alarm_bits(plant: Reading) -> int:
    grid_disconnect, manual_shutdown = 1 << 4, 1 << 6
    if plant.in_force.connected is False:
        return manual_shutdown
    return grid_disconnect if plant.status == "tripped" else 0


def store_701(block: Block, plant: Reading) -> None:
    """Fill in model 701, the AC measurements of the 700 series."""
    state = _operating_state(plant)
    block.update(
        {"W": plant.w, "VA": plant.va, "Var": plant.var, "PF": plant.pf, "A": 3 * plant.phase_a}
    )
    block.update({"LLV": plant.line_v, "LNV": plant.phase_v, "Hz": plant.state.frequency_hz})
    block.update(
        {"WL1": plant.w / 3, "VAL1": plant.va / 3, "VarL1": plant.var / 3, "PFL1": plant.pf}
    )
    block.update({"AL1": plant.phase_a, "VL1L2": plant.line_v, "VL1": plant.phase_v})
    for first, last in (("WL2", "VL2"), ("WL3", "VL3")):  # the phases are balanced
        block.registers(first, last)[:] = block.registers("WL1", "VL1")
    block.update({"TotWhInj": plant.wh, "TmpAmb": plant.state.temp_air_c})
    block.update({"St": state != "OFF", "ConnSt": plant.is_connected})
    block.update({"InvSt": block.layout.points["InvSt"].symbols[state], "DERMode": 1})
    throttled_pct = 100 * (1 - plant.w / plant.available_w) if state == "THROTTLED" else 0
    block.update({"Alrm": _alarm_bits(plant), "ThrotPct": throttled_pct})


def store_103(block: Block, plant: Reading) -> None:
    """Fill in model 103, the measurements of a three-phase inverter."""
    state = _operating_state(plant)
    block.update(
        {
            "W": plant.w,
            "VA": plant.va,
            "VAr": plant.var,
            "PF": 100 * plant.pf,
            "A": 3 * plant.phase_a,
        }
    )
    block.update(dict.fromkeys(("AphA", "AphB", "AphC"), plant.phase_a))
    block.update(dict.fromkeys(("PPVphAB", "PPVphBC", "PPVphCA"), plant.line_v))
    block.update(dict.fromkeys(("PhVphA", "PhVphB", "PhVphC"), plant.phase_v))
    block.update({"Hz": plant.state.frequency_hz, "TmpCab": plant.state.temp_air_c})
    block["WH"] = plant.wh % (2**32 * block.resolution("WH"))
    block["St"] = block.layout.points["St"].symbols["MPPT" if state == "RUNNING" else state]
    block["Evt1"] = _alarm_bits(plant)


def store_122(block: Block, plant: Reading) -> None:
    """Fill in model 122: available powers, connection, energy and active controls.

    The available reactive power is min(√(S_rated² − P²), Q_max).
    """
    headroom_var = math.sqrt(max((1000 * plant.nameplate.rated_kva) ** 2 - plant.w**2, 0.0))
    block["WAval"] = plant.available_w
    block["VArAval"] = min(headroom_var, 1000 * plant.nameplate.q_max_kvar)
    is_available, is_operating = plant.status != "out", plant.status == "on"
    block["PVConn"] = plant.is_connected | is_available << 1 | is_operating << 2
    block.update({"ECPConn": plant.is_connected, "ActWh": plant.wh})
    since_2000_s = (plant.state.time - SUNSPEC_EPOCH).total_seconds()
    block["Tms"] = since_2000_s if since_2000_s >= 0 else None
    command, bits = plant.in_force, block.layout.points["StActCtl"].symbols
    reactive = {
        "Volt-VAr": command.volt_var,
        "Watt-PF": command.watt_var or command.watt_pf,
        "FixedPF": command.power_factor,
        "FixedVAR": command.q_kvar,
    }
    active = [name for name, setting in reactive.items() if setting][:1]
    if command.p_limit_kw is not None:
        active.append("FixedW")
    if command.volt_watt:
        active.append("Volt-Watt")
    block["StActCtl"] = sum(1 << bits[name] for name in active)


MEASUREMENT_MODELS = {701: store_701, 103: store_103, 122: store_122}
