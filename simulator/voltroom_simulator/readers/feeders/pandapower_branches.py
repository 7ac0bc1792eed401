"""pandapower's models of lines, switches, impedances and transformers, as π branches."""

import cmath
import math

from voltroom_simulator.network.builder import Branch, base_ohm
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.readers.feeders.pandapower_json import Element

_TAP_TABLE_FLAGS = ("tap_dependency_table", "tap_dependent_impedance")
_SWITCH_R_OVER_X = 2.0  # the default of pandapower's runpp


def line_branch(line: Element, link: Branch, kv: float, frequency_hz: float) -> Branch:
    """Convert n parallel lines of length l to a π branch.

    z = (r + jx) l / (n Z_base)
    y = (g + j 2π f c) l n Z_base, half at each end
    rating = √3 kV × max_i_ka × df × n
    """
    km, count = line.number("length_km"), line.positive("parallel", 1.0)
    z_ohm = line.pair("r_ohm_per_km", "x_ohm_per_km") * km / count
    b_us = 2e-3 * math.pi * frequency_hz * line.number("c_nf_per_km", 0.0)
    half_y_pu = 0.5e-6 * complex(line.number("g_us_per_km", 0.0), b_us) * km * count * base_ohm(kv)
    amperes = 1000 * line.number("max_i_ka", 0.0) * line.number("df", 1.0) * count
    return link._replace(
        z_pu=z_ohm / base_ohm(kv) or link.z_pu,
        rating_kva=math.sqrt(3) * kv * amperes if amperes > 0 else math.inf,
        from_y_pu=half_y_pu,
        to_y_pu=half_y_pu,
    )


def switch_branch(switch: Element, link: Branch, kv: float) -> Branch:
    """Convert a bus-bus switch to a branch with its `z_ohm`, or to an ideal link."""
    z_pu = cmath.rect(switch.number("z_ohm", 0.0), math.atan2(1, _SWITCH_R_OVER_X)) / base_ohm(kv)
    return link._replace(z_pu=z_pu or link.z_pu)


def impedance_branch(impedance: Element, link: Branch) -> Branch:
    """Convert an impedance element from its own base, `sn_mva`, to the system's."""
    own_z_pu = impedance.pair("rft_pu", "xft_pu", 0.0)
    if own_z_pu != impedance.pair("rtf_pu", "xtf_pu", 0.0):
        raise impedance.error("it differs by direction, which Voltroom cannot represent.")
    rated_pu = 1000 * impedance.positive("sn_mva") / BASE_KVA
    return link._replace(
        z_pu=own_z_pu / rated_pu or link.z_pu,
        from_y_pu=impedance.pair("gf_pu", "bf_pu", 0.0) * rated_pu,
        to_y_pu=impedance.pair("gt_pu", "bt_pu", 0.0) * rated_pu,
    )


def transformer_branch(
    trafo: Element, link: Branch, bus_kv: tuple[float, float], is_pi: bool
) -> tuple[Branch, float]:
    """Convert a transformer to a π branch, and return the degrees by which its LV side lags.

    For n in parallel, with rating S and k = (rated LV at its tap / the LV bus's kV)² / n:

      z = (vkr + j √(vk² − vkr²)) / 100 × k S_base / S
      y = (P_fe − j √((i0 S / 100)² − P_fe²)) / (k S_base)

    The π model has y / 2 at each end. The T model has y between the parts z1 and z2 of z, which
    equals a π with z' = z + z1 z2 y and shunts y z2 / z' and y z1 / z'.
    """
    if any(trafo.cells.get(flag) is True for flag in _TAP_TABLE_FLAGS):
        raise trafo.error("its values depend on a table of taps, which Voltroom cannot represent.")
    high_kv, low_kv, lag_deg = _tapped_ratings(trafo)
    rated_kva, count = 1000 * trafo.positive("sn_mva"), trafo.positive("parallel", 1.0)
    z_pct, r_pct = trafo.positive("vk_percent"), trafo.number("vkr_percent")
    if abs(r_pct) > z_pct:
        raise trafo.error("vkr_percent is above vk_percent. Correct one.")
    z_ratio = (low_kv / bus_kv[1]) ** 2 / count
    z_pu = complex(r_pct, math.sqrt(z_pct**2 - r_pct**2)) / 100 * BASE_KVA / rated_kva * z_ratio
    iron_kw = trafo.number("pfe_kw", 0.0)
    no_load_kva = trafo.number("i0_percent", 0.0) * rated_kva / 100
    y_pu = complex(iron_kw, -math.sqrt(max(no_load_kva**2 - iron_kw**2, 0))) / BASE_KVA / z_ratio
    from_y_pu = to_y_pu = y_pu / 2
    if not is_pi:  # the T model, by the star-delta transformation
        from_z_pu = complex(
            z_pu.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
            z_pu.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
        )
        to_z_pu = z_pu - from_z_pu
        z_pu += from_z_pu * to_z_pu * y_pu
        from_y_pu, to_y_pu = y_pu * to_z_pu / z_pu, y_pu * from_z_pu / z_pu
    ratio = (low_kv / bus_kv[1]) / (high_kv / bus_kv[0])
    rating_kva = rated_kva * count * trafo.positive("df", 1.0)
    return Branch(link.from_bus, link.to_bus, z_pu, ratio, rating_kva, from_y_pu, to_y_pu), lag_deg


def _tapped_ratings(trafo: Element) -> tuple[float, float, float]:
    """Return the rated HV and LV in kV, and the phase shift in degrees, at the present taps.

    A tap multiplies its side's voltage by 1 + steps × step_percent / 100 ∠ step_degree. An ideal
    phase shifter changes only the angle.
    """
    kv = {side: trafo.positive(f"vn_{side}_kv") for side in ("hv", "lv")}
    lag_deg = trafo.number("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        before_v3 = "Ideal" if trafo.cells.get(f"{tap}_phase_shifter") else "Ratio"
        kind = trafo.cells.get(f"{tap}_changer_type", before_v3)
        side = trafo.cells.get(f"{tap}_side")
        if side not in ("hv", "lv") or kind not in ("Ratio", "Symmetrical", "Ideal"):
            continue
        neutral = trafo.number(f"{tap}_neutral", math.nan)
        steps = trafo.number(f"{tap}_pos", neutral) - neutral
        if math.isnan(steps):
            continue
        change = steps * trafo.number(f"{tap}_step_percent", 0.0) / 100
        if abs(change) >= 1:
            raise trafo.error(f"{tap}_pos changes its voltage by {change:.0%}. Correct it.")
        step_deg = trafo.number(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            angle_deg = steps * step_deg or 2 * math.degrees(math.asin(change / 2))
        else:
            factor = 1 + cmath.rect(change, math.radians(step_deg))
            kv[side] *= abs(factor)
            angle_deg = math.degrees(cmath.phase(factor))
        lag_deg += angle_deg if side == "hv" else -angle_deg
    return kv["hv"], kv["lv"], lag_deg
