"""`voltroom replay`."""

from typing import Annotated

from typer import Exit, Option

from voltroom.cli import options
from voltroom.cli.output import Output, progress_bar
from voltroom_simulator.base.errors import InputError


def replay(
    run: options.RecordedRun = "latest",
    speed: Annotated[
        str | None, Option(metavar="X|max", help="Times real time.  [default: the run's own]")
    ] = None,
    name: options.Name = None,
    mqtt: options.MqttUrl = None,
    rerun: Annotated[
        bool,
        Option(
            "--rerun",
            help="Publish nothing: compute the run again with its operator's actions, "
            "and exit 1 if any number differs.",
        ),
    ] = False,
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    as_json: options.Json = False,
) -> None:
    """Publish a recorded run to MQTT again, or compute it again."""
    from voltroom.process.lifetime import run_until_signalled
    from voltroom.protocols.mqtt.address import broker_address
    from voltroom.recorder.journal import Journal
    from voltroom.replay.rerun import rerun as compute_again
    from voltroom.replay.service import ReplayService

    output = Output(as_json)
    if rerun and speed:
        raise InputError("--speed is for publishing. --rerun goes as fast as it can.")
    with Journal.existing(data_dir) as journal, progress_bar() as show:
        run = journal.find_run(run)
        if rerun:
            result = compute_again(journal, run, show)
        else:
            broker = broker_address(mqtt)
            service = ReplayService(journal, run, broker, name, _factor(speed))
            output.say(f"Publishing run {run} to {broker}, topics voltroom/{service.name}/#")
            service.show_progress = show
            run_until_signalled(service.serve)
            result = {"run": service.run_id, "replay_of": run, "steps": service.steps}
    output.figures("SUMMARY" if rerun else "replay", result)
    if result.get("same_numbers") is False:
        output.say(
            "The numbers differ. Only a lockstep run over MQTT, with no timeout, is sure to "
            "repeat, and only under the release that recorded it."
        )
        raise Exit(1)


def _factor(speed: str | None) -> float | str | None:
    if speed in (None, "max"):
        return speed
    try:
        factor = float(str(speed).rstrip("x×"))
    except ValueError:
        factor = 0.0
    if not 0 < factor < float("inf"):
        raise InputError(f'--speed "{speed}" is not a speed. Give a factor such as 60, or max.')
    return factor
