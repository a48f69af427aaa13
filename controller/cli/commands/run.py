"""`pumphouse run`: starts the daemon."""

import logging
import queue
import signal
from contextlib import suppress
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from controller.service.logging_setup import configure_logging
from controller.service.systemd import Notifier
from controller.site.loader import load_site
from controller.timing import EPOCH_HELP, SPEED_HELP, SiteClock

log = logging.getLogger(__name__)

_FAILED = 1
_RELOAD = getattr(signal, "SIGHUP", None)  # Windows has none


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def command(
    site_file: Annotated[Path, typer.Argument(metavar="SITE", help="The site file.")],
    json_logs: Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")] = False,
    log_level: Annotated[
        LogLevel, typer.Option(help="The least that is logged.", case_sensitive=False)
    ] = LogLevel.info,
    speed: Annotated[float, typer.Option(help=SPEED_HELP)] = 1.0,
    epoch: Annotated[str | None, typer.Option(help=EPOCH_HELP)] = None,
) -> None:
    """Run the daemon. SIGTERM stops it, and SIGHUP reloads the site file."""
    signals: queue.SimpleQueue[int] = queue.SimpleQueue()  # the one queue that a handler may safely touch
    for number in filter(None, (signal.SIGTERM, signal.SIGINT, _RELOAD)):
        signal.signal(number, lambda received, _: signals.put(received))
    configure_logging(json_logs, log_level)
    site, clock, systemd = load_site(site_file), SiteClock.from_flags(speed, epoch), Notifier()
    for notice in (*site.notices, *site.network.notices):
        log.info("%s", notice)
    if speed != 1:
        log.warning("The clock is fast, which is for tests only. To keep in step, give: %s", " ".join(clock.flags()))

    from controller.service.daemon import Daemon  # slow to import, and of no use to --help or to a bad file

    with Daemon(site, clock, on_step=systemd.notify_watchdog) as daemon:
        systemd.ready()
        while daemon.alive:
            with suppress(queue.Empty):
                if signals.get(timeout=0.5) != _RELOAD:
                    break
                systemd.reloading()
                daemon.reload()
                systemd.ready()
        else:
            log.critical("A thread has died. Stopping, so that the service manager restarts the daemon.")
            raise typer.Exit(_FAILED)
        systemd.stopping()
        log.info("Stopping. Leases run on until they lapse, or until the next daemon renews them.")
