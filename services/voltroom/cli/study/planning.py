"""The flags that `study site`, `size` and `hosting` share, and how each of them is run."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from voltroom.cli.output import Output, progress_bar
from voltroom.cli.scenario_flags import (
    FLAGS,
    Flags,
    Overrides,
    seconds_of,
    text_flag,
    with_scenario_flags,
)
from voltroom.cli.study.cluster import cluster_at
from voltroom.cli.study.flags import OF_THE_FEEDER, exactly, number_flag, of_harmonics

AnswerFile = Annotated[
    Path, Option(metavar="FILE", help="Where to write the answer, as a scenario to run.")
]
PowerFactors = Annotated[
    str | None, Option(metavar="PF,PF", help="Those to try. A negative one absorbs.")
]


def _switch(name: str, description: str) -> Any:
    return Annotated[bool | None, Option(f"--{name}/--no-{name}", help=description)]


_WEATHER = ("irradiance", "day", "tz", "column", "unit", "date_order", "stamps", "max_gap")
# A key that starts with a dot is an option of the study. The others are the scenario's.
_SHARED: Flags = {
    **OF_THE_FEEDER,
    "band": ("band_pu", text_flag("LOW,HIGH", "The voltage band.  [default: 0.95,1.05]")),
    "load_profile": ("load.profile", text_flag("SHAPE|FILE", "How the load varies over a day.")),
    "zip": ("load.zip", text_flag("Z,I,P", "The load's constant impedance, current and power.")),
    **{name: FLAGS[name] for name in _WEATHER},
    "seed": ("seed", Annotated[int | None, Option(min=0, help="Seeds all that is random.")]),
    "model": (".model", text_flag("linear|single-diode", "The new PV's.  [default: linear]")),
    "existing": (".existing", _switch("existing", "Keep the scenario's own PV and machines.")),
    "capacitors": (".capacitors", _switch("capacitors", "Keep the capacitors in.")),
    "rating_kva": (".rating_kva", number_flag("KVA", "The rating of branches that have none.")),
    "max_loading": (".max_loading_pct", number_flag("PCT", "The limit on a branch's loading.")),
    "scheduler": (
        ".scheduler",
        Annotated[
            str | None,
            Option(envvar="VOLTROOM_SCHEDULER", metavar="ADDRESS", help="Run on a Dask cluster."),
        ],
    ),
}
_OVER_DAYS: Flags = {
    "days": ("weather.days", Annotated[int | None, Option(min=1, help="Study this many days.")]),
    "step": (".step_s", text_flag("15min", "Time between the steps of a day.")),
}
with_sample_flags = partial(with_scenario_flags, flags=_SHARED | of_harmonics("."))
with_day_flags = partial(with_scenario_flags, flags=_SHARED | _OVER_DAYS)


def run_study(
    study: Callable[..., dict[str, Any]], subject: str, flags: Overrides, **own: Any
) -> dict[str, Any]:
    options = {key[1:]: value for key, value in flags.items() if key.startswith(".")}
    overrides = {key: value for key, value in flags.items() if not key.startswith(".")}
    overrides["band_pu"] = exactly(2, "--band", overrides["band_pu"])
    if shares := exactly(3, "--zip", overrides["load.zip"]):
        overrides["load.zip"] = dict(zip("zip", shares, strict=True))
    if options.get("step_s"):
        options["step_s"] = seconds_of(options["step_s"])
    with cluster_at(options.pop("scheduler")) as client, progress_bar() as show:
        return study(subject, overrides=overrides, progress=show, client=client, **options, **own)


def conclude(output: Output, result: dict[str, Any], out: Path, report: Path | None) -> None:
    for note in result["notes"]:
        output.say(f"Note: {note}")
    output.say(result["conclusion"])
    playing = f" Play the answer with: voltroom run {out}" if result["answer"] else ""
    output.say(f"Wrote {report}.{playing}")
