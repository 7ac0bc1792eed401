"""The control tables of docs/figures.md. It reads ../shared, and takes about ten minutes.

Name some of `fast`, `reference`, `tuned` and `held-out` to print only those.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from rig import held_out, scenarios
from voltroom import compare
from voltroom_simulator.scenario.settings import Scenario

WITHOUT_WATCHES = {"stability": {"enabled": False}, "harmonics": {"enabled": False}}
ALL = "none", "ieee1547", "curves", "optimal"


def rows(case: str, tables: dict, controllers: tuple[str, ...] = ("optimal",)) -> None:
    """`curves` are designed on the very day that they play, which favours them."""
    results = compare(Scenario.model_validate(tables | WITHOUT_WATCHES), list(controllers))
    for name, summary in results.items():
        spent_kwh = summary["loss_kwh"] + summary["curtailed_kwh"]
        loading = summary.get("loading_10min_max_pct")
        print(
            f"{case:34} {name:12} {summary['out_of_band_s']:7,.0f} s  {summary['v_max_pu']:.3f} pu "
            f"{spent_kwh:8,.0f} kWh ({summary['curtailed_kwh']:,.0f} curtailed)  "
            f"RMS {summary['v_rms_deviation_pu']:.4f}" + (f"  {loading:.1f} %" if loading else "")
        )


def fast() -> None:
    day, limited = scenarios.fast_day, {"curve_limits": "ieee1547"}
    rated = str(Path(scenarios.__file__).parents[1] / "data/control/rated_feeder.toml")
    rows("The fast day", day(), ALL)
    rows("strict", day(controller={"strict": True}))
    rows("Within IEEE 1547's limits", day(inverters=limited), ("curves", "optimal"))
    rows("Midday", day(midday=True))
    rows("Midday, head rated 2.5 MVA", day(midday=True, feeder=rated))
    rows("Midday, decisions every 60 s", day(midday=True, controller={"period_s": 60}))
    rows("Midday, no available power", day(midday=True, inverters={"reports_available": False}))


def reference() -> None:
    day = scenarios.reference_day
    rows("The reference day", day(), ("none", "ieee1547", "sensitivity", "optimal"))
    rows("deviation", day(controller={"objective": "deviation"}))


def tuned() -> None:
    for feeder in scenarios.OTHER_FEEDERS:
        for weather in scenarios.OTHER_WEATHER:
            tables = scenarios.other_day(feeder, weather)
            rows(f"{feeder}, {weather}", tables, ("none", "ieee1547", "optimal"))


def never_tuned_on() -> None:
    for feeder in held_out.FEEDERS:
        for day in held_out.DAYS:
            rows(f"{feeder}, {day}", held_out.held_out(feeder, day), ALL)


if __name__ == "__main__":
    tables = {"fast": fast, "reference": reference, "tuned": tuned, "held-out": never_tuned_on}
    for name in sys.argv[1:] or tables:
        tables[name]()
