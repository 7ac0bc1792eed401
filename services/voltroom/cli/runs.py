"""`voltroom runs`."""

from voltroom.cli.options import DEFAULT_DATA_DIR, DataDir, Json
from voltroom.cli.output import Output

_GAPS_SHOWN = 5


def runs(data_dir: DataDir = DEFAULT_DATA_DIR, as_json: Json = False) -> None:
    """List the recorded runs, oldest first."""
    from voltroom.recorder.journal import Journal

    output = Output(as_json)
    found = []
    if Journal.exists(data_dir):
        with Journal(data_dir) as journal:
            found = journal.runs()
    if not found and not as_json:
        output.say(f"No runs are recorded in {data_dir}.")
        return
    header = ["run", "feeder", "controller", "start", "steps", "missing_steps", "ended"]
    output.result({"runs": found}, header, ([run[key] for key in header] for run in found))
    for run in () if as_json else found:
        for gap in run["gaps"][:_GAPS_SHOWN]:
            steps = f"steps {gap['first_step']} to {gap['last_step']}"
            output.say(f"Gap in {run['run']}: {steps}, {gap['cause']}")
        if len(run["gaps"]) > _GAPS_SHOWN:
            output.say(f"It has {len(run['gaps'])} gaps. --json lists them all.")
