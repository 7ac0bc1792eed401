"""The scenario that a study starts from, and the one that it leaves as its answer."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from voltroom_simulator.actions import Capacitor
from voltroom_simulator.arrays import FloatArray, IntArray
from voltroom_simulator.errors import InputError
from voltroom_simulator.feeder.network import Feeder
from voltroom_simulator.inverters.commands import PlantCommand
from voltroom_simulator.pv.settings import PlantSettings
from voltroom_simulator.scenario.building import assemble
from voltroom_simulator.scenario.settings import Scenario
from voltroom_simulator.scenario.writing import write_scenario
from voltroom_simulator.tables.zones import DAY_MS, date_of
from voltroom_simulator.weather.days import Calendar
from voltroom_simulator.weather.source import read_source
from voltroom_studies.planning.options import Options
from voltroom_studies.subject import Subject, open_subject

_LIVE_PACE = {"step_s": 10.0, "speed": 60.0}
_SWITCHED_OFF_KW = 1e-6
_ANSWER_MARK = "A study's answer."


class Setting:
    """`scenario` is the feeder as it stands, in normal service, with the options applied."""

    def __init__(
        self, subject: Subject, overrides: Mapping[str, Any], options: Options, daily: bool
    ) -> None:
        shape = "tahsai" if subject == "tahsai34" else "residential"
        if_bare = _LIVE_PACE | ({"load.profile": shape} if daily else {})
        given = open_subject(subject, overrides, if_bare)
        self.options = options
        self.notes: list[str] = []
        if given.schedule or given.link:
            self.notes.append("The scenario's schedule and links play no part in a study.")
        kept = given.model_fields_set - {"schedule", "link", "expect"}
        scenario = Scenario.model_construct(**{key: getattr(given, key) for key in kept})
        if not options.existing:
            scenario = assemble(scenario.model_copy(update={"pv": (), "machine": ()}))[0]
            # Those that are left come with the feeder's file, and can only be replaced.
            off = (_switched_off(plant) for plant in scenario.pv)
            scenario = scenario.model_copy(update={"pv": tuple(off)})
        scenario, model, _ = assemble(scenario)
        self.feeder = feeder = model.feeder
        self.notes += feeder.notes
        changes: dict[str, Any] = {
            "pv": tuple(plant.model_copy(update={"external": None}) for plant in scenario.pv)
        }
        if not options.capacitors:
            names = [each.name for each in feeder.fixed_capacitors + feeder.switched_capacitors]
            changes["schedule"] = tuple(
                Capacitor(do="capacitor", at_s=0.0, id=name, on=False)
                for name in dict.fromkeys(names)
            )
        self.scenario = scenario.model_copy(update=changes)
        self.peak_load_kw = float(scenario.load.scale * np.maximum(feeder.load_kw, 0).sum())
        if not self.peak_load_kw:
            raise InputError(f"{feeder.name} has no load, and sizes are measured against it.")
        if np.isinf(rating_kva(feeder, options)).all():
            self.notes.append("No branch has a rating, so none limits. --rating-kva assumes one.")
        self._inputs = [scenario.feeder, scenario.weather.file, scenario.load.profile, subject]

    def check_outputs(self, out: str | Path | None, report: str | Path | None) -> None:
        """Before the work is done, not after."""
        taken = [Path(each).resolve() for each in self._inputs if isinstance(each, str | Path)]
        for path in (Path(each) for each in (out, report) if each):
            if path.resolve() in taken:
                raise InputError(f"{path} is one of this study's own files. Write to another.")
            if path.is_dir() or not path.parent.is_dir():
                why = "it is a folder" if path.is_dir() else "its folder does not exist"
                raise InputError(f"cannot write {path}: {why}.")
            taken.append(path.resolve())
        if out and Path(out).is_file() and not _may_be_replaced(Path(out)):
            raise InputError(f"{out} exists, and no study wrote it. Name another file with --out.")

    def sites(self) -> IntArray:
        """The buses that were asked for, or else all but the source and plants' own."""
        feeder = self.feeder
        if self.options.buses is None:
            own = {plant.id for plant in self.scenario.pv if plant.transformer_x_pu}
            free = [k for k, bus in enumerate(feeder.bus_ids) if bus not in own]
            return np.setdiff1d(np.array(free, np.int64), feeder.source)
        buses = [feeder.bus_index(bus, "buses") for bus in self.options.buses]
        if feeder.source in buses:
            source = feeder.bus_ids[feeder.source]
            raise InputError(f'buses: "{source}" is the source, where PV changes nothing.')
        return np.array(buses, np.int64)

    def choose_clearest_day(self) -> None:
        """The one with the most sun and no long gap, unless the scenario names its days."""
        weather = self.scenario.weather
        if weather.day is None and weather.ghi_w_m2 is None and weather.days == 1:
            source = read_source(weather)
            calendar, numbers = Calendar(source, weather), source.series.local_ms // DAY_MS
            light = np.bincount(numbers - numbers.min(), np.nan_to_num(source.irradiances[0].w_m2))
            ranked = (date_of(number) for number in numbers.min() + np.argsort(-light))
            for day in ranked if len(calendar.days) > 1 else ():
                if day in calendar.days and all(
                    gap.kind != "long" for gap in calendar.cut(day, 1).gaps[0]
                ):
                    weather = weather.model_copy(update={"day": day})
                    break
        if weather.loop:
            weather = weather.model_copy(update={"loop": False})
        whole_days = {"weather": weather, "start": None, "steps": None}
        self.scenario = self.scenario.model_copy(update=whole_days)


def rating_kva(feeder: Feeder, options: Options) -> FloatArray:
    return np.where(np.isinf(feeder.rating_kva), options.rating_kva or np.inf, feeder.rating_kva)


def q_per_p(power_factor: float) -> float:
    return float(np.sqrt(1 - power_factor**2) / power_factor)


def new_plant(
    bus: str, rated_kw: float, model: str, command: PlantCommand | None, **more: Any
) -> PlantSettings:
    """With a command it keeps to that. With none it obeys the controller."""
    own = {"controlled": False, "settings": command} if command else {}
    given = {"id": f"new{bus}"[:180], "bus": bus, "rated_kw": float(rated_kw), "model": model}
    return PlantSettings.model_validate(given | own | more)


def with_plants(scenario: Scenario, plants: Iterable[PlantSettings]) -> Scenario:
    """An answer can be studied again, so its plants' ids may be taken."""
    taken, added = {plant.id for plant in scenario.pv}, []
    for plant in plants:
        plant_id, number = plant.id, 1
        while plant_id in taken:
            plant_id = f"{plant.id}-{(number := number + 1)}"
        taken.add(plant_id)
        added.append(plant if number == 1 else plant.model_copy(update={"id": plant_id}))
    return scenario.model_copy(update={"pv": (*scenario.pv, *added)})


def write_answer(scenario: Scenario, out: str | Path, conclusion: str) -> None:
    write_scenario(scenario, Path(out), f"{_ANSWER_MARK} {conclusion}")


def _may_be_replaced(path: Path) -> bool:
    mark = f"# {_ANSWER_MARK}".encode()
    try:
        with path.open("rb") as file:
            return file.read(len(mark)) in (mark, b"")
    except OSError:
        return False


def ids_of(feeder: Feeder, buses: Sequence[int] | IntArray) -> list[str]:
    return [feeder.bus_ids[bus] for bus in buses]


def _switched_off(plant: PlantSettings) -> PlantSettings:
    off = PlantSettings(id=plant.id, bus=plant.bus, rated_kw=_SWITCHED_OFF_KW, model="linear")
    return off.model_copy(update={"controlled": False})
