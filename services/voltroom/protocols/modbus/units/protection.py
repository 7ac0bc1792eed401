"""Models 703 and 707 to 711, and the ramps of 704: settings that stay whoever commands."""

import math
from collections.abc import Sequence
from itertools import pairwise

from voltroom.protocols.modbus.sunspec.block import BadSettingError, Block
from voltroom.protocols.modbus.sunspec.curves import prefix
from voltroom.protocols.modbus.sunspec.nameplate import Nameplate
from voltroom.protocols.modbus.units import adoption
from voltroom.protocols.modbus.units.chain import Chain
from voltroom_simulator.model.protection_settings import (
    Droop,
    EnterService,
    ProtectionSettings,
    Ramp,
    Trip,
    enter_service_hz,
    ieee1547_protection,
)

CURVES, POINTS = 2, 10
RAMP_POINTS = ("WRmp", "VarRmp")

_STAGES_OF = {707: "under_v", 708: "over_v", 709: "under_hz", 710: "over_hz"}
_CEASING_OF = {707: "cease_below_pu", 708: "cease_above_pu"}
_W_MAX = 1

Stages = Sequence[tuple[float, float]]  # each a limit, and the seconds allowed beyond it


class Protection:
    """A function that is off shows the defaults of IEEE 1547 category III, disabled."""

    def __init__(
        self, chain: Chain, nameplate: Nameplate, nominal_hz: float, now: ProtectionSettings
    ) -> None:
        self._chain, self._nameplate, self._nominal_hz = chain, nameplate, nominal_hz
        self._default = ieee1547_protection("III", nominal_hz)
        chain[703].update({"V_SF": -2, "Hz_SF": -3})
        chain[711].update({"Db_SF": -3, "K_SF": -4, "RspTms_SF": -3})
        for model_id in _STAGES_OF:
            chain[model_id].update({"V_SF": -2} if model_id in _CEASING_OF else {"Hz_SF": -3})
            chain[model_id].update({"Tms_SF": -3, "NPt": POINTS})
        self.store(now)
        for model_id in (*_STAGES_OF, 711):
            adoption.prepare_stored(chain[model_id], CURVES)

    def store(self, now: ProtectionSettings) -> None:
        chain, nameplate = self._chain, self._nameplate
        ramp = now.ramp if now.ramp and now.ramp.enabled else Ramp()
        for name, rate, base in (
            ("WRmp", ramp.up_kw_s, nameplate.rated_kw),
            ("VarRmp", ramp.kvar_s, nameplate.q_max_kvar),
        ):
            chain[704][name] = max(100 * rate / base, 1) if rate and base else 0
        chain[704]["WRmpRef"] = _W_MAX
        entry = now.enter_service if now.enter_service and now.enter_service.enabled else None
        self._store_enter_service(entry or EnterService())
        for model_id in _STAGES_OF:
            self._store_trip(chain[model_id], now.trip if now.trip and now.trip.enabled else Trip())
        droop = now.droop or Droop(enabled=False)
        control = {"DbOf": droop.over_deadband_hz, "DbUf": droop.under_deadband_hz}
        control |= {"KOf": droop.over_droop, "KUf": droop.under_droop, "RspTms": droop.response_s}
        chain[711].update(control | {"PMin": 100 * droop.p_min_kw / nameplate.rated_kw}, "Ctl[1].")
        chain[711]["Ena"] = droop.enabled

    def apply_write(
        self, block: Block, names: list[str], now: ProtectionSettings
    ) -> tuple[ProtectionSettings, str | None]:
        """The settings that a write changes, and why an adoption failed, if one did."""
        model_id = block.layout.id
        if model_id == 703:
            return ProtectionSettings(enter_service=self._enter_service()), None
        if model_id == 704:
            return ProtectionSettings(ramp=self._ramp(names, now)), None
        failure = adoption.adopt_requested(block, self._droop if model_id == 711 else self._trip)
        if not {*names} & {"Ena", "AdptCrvReq", "AdptCtlReq"}:
            return ProtectionSettings(), None
        if model_id == 711:
            return ProtectionSettings(droop=self._droop(block, 1)), failure
        changed = self._trip(block, 1)
        if not block["Ena"]:
            changed = {name: getattr(Trip(), name) for name in changed}
        trip = now.trip if now.trip and now.trip.enabled else Trip()
        return ProtectionSettings(trip=Trip.model_validate(dict(trip) | changed)), failure

    def revert_droop(self) -> tuple[ProtectionSettings, str | None]:
        block, failure = self._chain[711], None
        if index := adoption.reversion_curve(block):
            failure = adoption.adopt(block, index, self._droop)
        else:
            adoption.copy_curve(self._chain.at_start(711), 1, block, 1)
            block["Ena"] = self._chain.at_start(711)["Ena"]
        return ProtectionSettings(droop=self._droop(block, 1)), failure

    def _ramp(self, names: list[str], now: ProtectionSettings) -> Ramp:
        block, nameplate = self._chain[704], self._nameplate
        bases = {
            "WRmp": ("up_kw_s", nameplate.rated_kw),
            "VarRmp": ("kvar_s", nameplate.q_max_kvar),
        }
        rates = {
            field: block.within(name, 0, math.inf) / 100 * base or None
            for name, (field, base) in bases.items()
            if name in names
        }
        return (now.ramp if now.ramp and now.ramp.enabled else Ramp()).model_copy(update=rates)

    def _store_enter_service(self, entry: EnterService) -> None:
        low_hz, high_hz = entry.hz or enter_service_hz(self._nominal_hz)
        values = {"": entry.permit, "VLo": 100 * entry.v_pu[0], "VHi": 100 * entry.v_pu[1]}
        values |= {"HzLo": low_hz, "HzHi": high_hz, "DlyTms": entry.delay_s}
        values |= {"RndTms": entry.random_delay_s, "RmpTms": entry.ramp_s}
        self._chain[703].update(values, "ES")

    def _enter_service(self) -> EnterService:
        block, hz = self._chain[703], self._nominal_hz
        return EnterService(
            permit=bool(block["ES"]),
            v_pu=(block.within("ESVLo", 0, 100) / 100, block.within("ESVHi", 100, 200) / 100),
            hz=(block.within("ESHzLo", 0, hz), block.within("ESHzHi", hz, 2 * hz)),
            delay_s=block.within("ESDlyTms", 0, math.inf),
            random_delay_s=block.within("ESRndTms", 0, math.inf),
            ramp_s=block.within("ESRmpTms", 0, math.inf),
        )

    def _droop(self, block: Block, index: int) -> Droop:
        def value(name: str, least: float, most: float) -> float:
            return block.within(prefix(block, index) + name, least, most)

        return Droop(
            enabled=bool(block["Ena"]),
            over_deadband_hz=value("DbOf", 0, math.inf),
            under_deadband_hz=value("DbUf", 0, math.inf),
            over_droop=value("KOf", 0.0001, math.inf),
            under_droop=value("KUf", 0.0001, math.inf),
            response_s=value("RspTms", 0, math.inf),
            p_min_kw=max(value("PMin", -100, 100), 0) / 100 * self._nameplate.rated_kw,
        )

    def _axis(self, block: Block) -> tuple[str, float, float, int]:
        """A trip model's quantity, its unit in ours, its nominal value, and the unsafe side."""
        side = -1 if _STAGES_OF[block.layout.id].startswith("under") else 1
        if block.layout.id in _CEASING_OF:
            return "V", 0.01, 100, side
        return "Hz", 1, self._nominal_hz, side

    def _store_trip(self, block: Block, trip: Trip) -> None:
        name, unit, nominal, side = self._axis(block)
        field, ceasing = _STAGES_OF[block.layout.id], _CEASING_OF.get(block.layout.id)
        block["Ena"] = is_on = bool(getattr(trip, field) or (ceasing and getattr(trip, ceasing)))
        shown = trip if is_on else self._default.trip
        assert shown
        stages = _binding([(limit / unit, time_s) for limit, time_s in getattr(shown, field)], side)
        corners = {"MustTrip": _staircase(stages, nominal * (1 + side))}
        if ceasing:
            limit_pu = getattr(shown, ceasing)
            stages = [(limit_pu / unit, shown.cease_after_s)] if limit_pu else []
            corners["MomCess"] = _staircase(stages, nominal * (1 + side))
        for region, points in corners.items():
            block[f"Crv[1].{region}.ActPt"] = len(points)
            for number, (limit, time_s) in enumerate([*points, *[(0, 0)] * POINTS][:POINTS], 1):
                block.update({name: limit, "Tms": time_s}, f"Crv[1].{region}.Pt[{number}].")

    def _trip(self, block: Block, index: int) -> dict[str, object]:
        """The fields of `Trip` that a stored curve set stands for."""
        _, unit, _, side = self._axis(block)
        stages = _binding(self._corners(block, f"Crv[{index}].MustTrip."), side)
        fields: dict[str, object] = {
            _STAGES_OF[block.layout.id]: tuple((round(x * unit, 6), t) for x, t in stages)
        }
        if ceasing := _CEASING_OF.get(block.layout.id):
            corners = self._corners(block, f"Crv[{index}].MomCess.")
            fields[ceasing] = round(corners[-1][0] * unit, 6) if corners else None
        return fields

    def _corners(self, block: Block, region: str) -> Stages:
        name, _, nominal, side = self._axis(block)
        limits = (nominal, 2 * nominal) if side > 0 else (0, nominal)
        corners = [
            (
                block.within(f"{region}Pt[{number}].{name}", *limits),
                block.within(f"{region}Pt[{number}].Tms", 0, math.inf),
            )
            for number in range(1, 1 + int(block.within(f"{region}ActPt", 0, POINTS)))
        ]
        corners.sort(key=lambda corner: (-side * corner[0], corner[1]))
        for (far, far_s), (near, near_s) in pairwise(corners):
            if near_s < far_s:
                raise BadSettingError(f"{region[:-1]} allows longer at {far:g} than at {near:g}.")
        if corners and corners[-1][0] == nominal:
            raise BadSettingError(f"{region[:-1]} reaches the nominal value, {nominal:g}.")
        return corners


def _binding(stages: Stages, side: int) -> Stages:
    """From the quickest to the slowest, without those that another would always trip before."""
    kept: list[tuple[float, float]] = []
    for limit, time_s in sorted(stages, key=lambda stage: (stage[1], side * stage[0])):
        if not kept or side * limit < side * kept[-1][0]:
            kept.append((limit, time_s))
    return kept


def _staircase(stages: Stages, farthest: float) -> Stages:
    """The outline that SunSpec draws: with two stages, they are points 2 and 4 of 5."""
    if not stages or 2 * len(stages) + 1 > POINTS:
        return stages
    corners = []
    for limit, time_s in stages:
        corners += [(farthest, time_s), (limit, time_s)]
        farthest = limit
    return [*corners, (farthest, stages[-1][1] + 1)]
