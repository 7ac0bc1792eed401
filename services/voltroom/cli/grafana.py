"""`voltroom grafana`."""

from typing import Annotated

from typer import Option, Typer

from voltroom.cli import options
from voltroom.cli.output import Output

USUAL_INFLUX_URL = "http://127.0.0.1:8086"

grafana = Typer(help="Dashboards in Grafana.", no_args_is_help=True, rich_markup_mode=None)


@grafana.command()
def push(
    url: Annotated[
        str, Option("--url", envvar="VOLTROOM_GRAFANA_URL", metavar="URL", help="Your Grafana.")
    ],
    influx: Annotated[
        str | None,
        Option(
            envvar="VOLTROOM_INFLUX_URL",
            metavar="URL",
            help="InfluxDB, as Grafana's server reaches it. If left out, a data source that is "
            f"there stays as it is, and a new one gets {USUAL_INFLUX_URL}.",
        ),
    ] = None,
    as_json: options.Json = False,
) -> None:
    """Install the data source and the dashboards in a Grafana, or bring them up to date."""
    from voltroom.recorder.grafana.push import push as push_to
    from voltroom.recorder.influx.settings import influx_settings

    output = Output(as_json)
    settings = influx_settings(influx or USUAL_INFLUX_URL)
    done = push_to(url, settings, keep_data_source=not influx)
    source = "" if done["data_source"] == "kept" else f", for {settings.url}"
    output.say(f"The data source is {done['data_source']}{source}.")
    output.result(done, ["dashboard", "url"], (each.values() for each in done["dashboards"]))
