"""pandapower's models of lines, transformers, impedances and bus switches, as π branches."""

import cmath
import math

from voltroom_simulator.network.builder import Branch, base_ohm
from voltroom_simulator.network.feeder import BASE_KVA
from voltroom_simulator.readers.feeders.pandapower_json.tables import Element

_SWITCH_R_OVER_X = 2.0  # runpp's default


def line_branch(line: Element, link: Branch, kv: float, frequency_hz: float) -> Branch:
    km, count = line.number("length_km"), line.positive("parallel", 1.0)
    z_ohm = complex(line.number("r_ohm_per_km"), line.number("x_ohm_per_km")) * km / count
    b_us = 2e-3 * math.pi * frequency_hz * line.number("c_nf_per_km", 0.0)
    half_y_pu = 0.5e-6 * complex(line.number("g_us_per_km", 0.0), b_us) * km * count * base_ohm(kv)
    amperes = 1000 * line.number("max_i_ka", 0.0) * line.number("df", 1.0) * count
    return link._replace(
        z_pu=z_ohm / base_ohm(kv) or link.z_pu,
        rating_kva=math.sqrt(3) * kv * amperes if amperes > 0 else math.inf,
        near_y_pu=half_y_pu,
        far_y_pu=half_y_pu,
    )


def switch_branch(switch: Element, link: Branch, kv: float) -> Branch:
    z_pu = cmath.rect(switch.number("z_ohm", 0.0), math.atan2(1, _SWITCH_R_OVER_X)) / base_ohm(kv)
    return link._replace(z_pu=z_pu or link.z_pu)


def impedance_branch(impedance: Element, link: Branch) -> Branch:
    def pair(real: str, imaginary: str) -> complex:
        return complex(
            impedance.number(f"{real}_pu", 0.0), impedance.number(f"{imaginary}_pu", 0.0)
        )

    if pair("rft", "xft") != pair("rtf", "xtf"):
        raise impedance.fault("it differs by direction, which Voltroom cannot represent.")
    size_pu = 1000 * impedance.positive("sn_mva") / BASE_KVA
    return link._replace(
        z_pu=pair("rft", "xft") / size_pu or link.z_pu,
        near_y_pu=pair("gf", "bf") * size_pu,
        far_y_pu=pair("gt", "bt") * size_pu,
    )


def transformer_branch(
    trafo: Element, link: Branch, bus_kv: tuple[float, float], is_pi: bool
) -> tuple[Branch, float]:
    """The branch, and the degrees by which its far side lags."""
    if any(
        trafo.cells.get(f"tap_{k}") is True for k in ("dependency_table", "dependent_impedance")
    ):
        raise trafo.fault("its values depend on a table of taps, which Voltroom cannot represent.")
    high_kv, low_kv, lag_deg = _at_its_taps(trafo)
    size_kva, count = 1000 * trafo.positive("sn_mva"), trafo.positive("parallel", 1.0)
    z_pct, r_pct = trafo.positive("vk_percent"), trafo.number("vkr_percent")
    if abs(r_pct) > z_pct:
        raise trafo.fault("vkr_percent is above vk_percent. Correct one.")
    referred = (low_kv / bus_kv[1]) ** 2 / count
    z_pu = complex(r_pct, math.sqrt(z_pct**2 - r_pct**2)) / 100 * BASE_KVA / size_kva * referred
    iron_kw, idle_kva = (
        trafo.number("pfe_kw", 0.0),
        trafo.number("i0_percent", 0.0) * size_kva / 100,
    )
    y_pu = complex(iron_kw, -math.sqrt(max(idle_kva**2 - iron_kw**2, 0))) / BASE_KVA / referred
    near_y_pu = far_y_pu = y_pu / 2
    if not is_pi:  # a T, turned from star into delta
        near_z_pu = complex(
            z_pu.real * trafo.number("leakage_resistance_ratio_hv", 0.5),
            z_pu.imag * trafo.number("leakage_reactance_ratio_hv", 0.5),
        )
        far_z_pu = z_pu - near_z_pu
        z_pu += near_z_pu * far_z_pu * y_pu
        near_y_pu, far_y_pu = y_pu * far_z_pu / z_pu, y_pu * near_z_pu / z_pu
    ratio = (low_kv / bus_kv[1]) / (high_kv / bus_kv[0])
    rating_kva = size_kva * count * trafo.positive("df", 1.0)
    return Branch(link.near, link.far, z_pu, ratio, rating_kva, near_y_pu, far_y_pu), lag_deg


def _at_its_taps(trafo: Element) -> tuple[float, float, float]:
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
        share = steps * trafo.number(f"{tap}_step_percent", 0.0) / 100
        if abs(share) >= 1:
            raise trafo.fault(f"{tap}_pos changes its voltage by {share:.0%}. Correct it.")
        step_deg = trafo.number(f"{tap}_step_degree", 0.0)
        if kind == "Ideal":
            turn_deg = steps * step_deg or 2 * math.degrees(math.asin(share / 2))
        else:
            factor = 1 + cmath.rect(share, math.radians(step_deg))
            kv[side] *= abs(factor)
            turn_deg = math.degrees(cmath.phase(factor))
        lag_deg += turn_deg if side == "hv" else -turn_deg
    return kv["hv"], kv["lv"], lag_deg
