"""`voltroom ship`."""

import logging
import time
from collections.abc import Callable
from functools import partial
from typing import Annotated

from typer import Argument, Exit, Option

from voltroom.cli import options
from voltroom.cli.output import Output, progress_bar
from voltroom_simulator.base.errors import InputError

log = logging.getLogger(__name__)

PATIENCE_S = 60.0


def ship(
    run: Annotated[
        str | None, Argument(help="A run's id, its first characters, or: latest. All if left out.")
    ] = None,
    influx: options.InfluxUrl = None,
    again: Annotated[bool, Option("--again", help="Also send what was sent before.")] = False,
    data_dir: options.DataDir = options.DEFAULT_DATA_DIR,
    as_json: options.Json = False,
) -> None:
    """Send recorded runs to InfluxDB. Exits 1 if the server rejects a part."""
    from voltroom.recorder.influx.server import Server, UnavailableError
    from voltroom.recorder.influx.settings import influx_settings
    from voltroom.recorder.influx.shipper import Shipper
    from voltroom.recorder.journal import Journal

    output = Output(as_json)
    if not influx:
        raise InputError("say where to ship to, with --influx URL or VOLTROOM_INFLUX_URL.")
    server = Server(influx_settings(influx))
    reasons: dict[str, str] = {}

    def keep_first_reason(run_id: str, count: int, reason: str) -> None:
        reasons.setdefault(run_id, reason)

    with Journal.existing(data_dir) as journal, progress_bar() as show:
        runs = [journal.find_run(run)] if run else journal.run_ids()
        shipper = Shipper(journal, server, keep_first_reason)

        def send(run_id: str) -> None:
            shipper.retry_set_aside(run_id)
            total, before = shipper.cursor.waiting(run_id), shipper.messages
            for _ in shipper.ship(run_id):
                show(run_id, shipper.messages - before, total)

        try:
            server.check(timeout_s=10.0)
        except UnavailableError as error:
            if not error.is_busy or error.retry_after_s > PATIENCE_S:
                raise InputError(f"{error}. Check --influx, or try later.") from None
            time.sleep(error.retry_after_s)
        for run_id in runs:
            if again:
                shipper.cursor.rewind(run_id)
            _persist(partial(send, run_id), lambda: shipper.messages)
        set_aside = {run_id: len(shipper.cursor.set_aside_ids(run_id)) for run_id in runs}
    for run_id, reason in reasons.items():
        log.warning("%d messages of run %s are set aside: %s", set_aside[run_id], run_id, reason)
    sent = {"runs": len(runs), "messages": shipper.messages, "points": shipper.points}
    output.figures("ship", sent | {"set_aside": sum(set_aside.values())})
    if any(set_aside.values()):
        raise Exit(1)


def _persist(work: Callable[[], None], progress: Callable[[], int]) -> None:
    """Try again while the server is away, until it has taken nothing for too long."""
    from voltroom.recorder.influx.server import Backoff, UnavailableError

    backoff, done, since_s = Backoff(), progress(), time.monotonic()
    while True:
        try:
            return work()
        except UnavailableError as error:
            if progress() > done:
                backoff, done, since_s = Backoff(), progress(), time.monotonic()
            wait_s = backoff.next_s(error.retry_after_s)
            if time.monotonic() + wait_s > since_s + PATIENCE_S:
                raise InputError(f"{error}. Run this again later: it resumes here.") from None
            log.info("%s. Trying again in %.1f s.", error, wait_s)
            time.sleep(wait_s)
