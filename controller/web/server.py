"""Runs the web server beside the daemon."""

import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import uvicorn

from controller.errors import InputError
from controller.monitoring.daemon_view import Costs, DaemonView
from controller.monitoring.monitor import DaemonMonitor
from controller.web.app import create_app

_STOP_WITHIN_S = 2


@contextmanager
def serve(
    host: DaemonView, open_orders: bool = False, true_costs: Callable[[], Costs | None] | None = None
) -> Iterator[str]:
    """Runs the server, and yields the page's URL. `true_costs` replaces the estimate of the saving."""
    settings = host.snapshot().site.settings.web
    assert settings.address, "the caller leaves the server out where web.listen is off"
    settings.token()  # one that cannot be read is better found now than in an emergency
    monitor, stopping = DaemonMonitor(host, true_costs), threading.Event()
    config = uvicorn.Config(
        create_app(host, monitor, open_orders),
        log_config=None,
        log_level="error",
        access_log=False,
        lifespan="off",
        ws="none",
        server_header=False,
        timeout_graceful_shutdown=_STOP_WITHIN_S,
    )
    server = uvicorn.Server(config)
    with _listen(*settings.address) as listener:
        url = _url(*listener.getsockname()[:2])
        threads = [
            threading.Thread(target=server.run, args=([listener],), name="web", daemon=True),
            threading.Thread(target=monitor.run, args=(stopping,), name="watcher", daemon=True),
        ]
        for thread in threads:
            thread.start()
        try:
            yield url
        finally:
            server.should_exit = True
            stopping.set()
            for thread in threads:
                thread.join(2 * _STOP_WITHIN_S)
            monitor.remember()


def _listen(name: str, port: int) -> socket.socket:
    try:
        return socket.create_server((name, port), family=socket.AF_INET6 if ":" in name else socket.AF_INET)
    except OSError as error:
        raise InputError(
            f"web.listen: cannot listen on {name}:{port}: {error.strerror}. Choose another address or port."
        ) from None


def _url(address: str, port: int) -> str:
    address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(address, address)
    return f"http://[{address}]:{port}/" if ":" in address else f"http://{address}:{port}/"
