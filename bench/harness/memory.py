"""What a request takes while the service works on it."""

import socket
from contextlib import ExitStack

from .lab import laboratory, progress
from .peers import Leg
from .report import Report
from .sidecars import BODY, NONE, safenom

BROWSER = (
    "GET /user HTTP/1.1\r\nHost: service\r\nUser-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Firefox/140.0\r\n"
    f"Accept: application/json\r\nAccept-Language: en-GB,en;q=0.5\r\nCookie: session={'s' * 400}\r\nx-user: ann\r\n\r\n"
).encode()
# Enough for the code and the tables that all requests share to be in memory.
FIRST = 100


def kilobytes_each(kind: str, count: int) -> float:
    with laboratory() as lab, ExitStack() as stack:
        service = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        service.settimeout(60)
        proxy = safenom(lab, Leg(False, service.getsockname()[1]), kind)

        def megabytes_with(more: int) -> float:
            for _ in range(more):
                stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port))).sendall(BROWSER)
                if not stack.enter_context(service.accept()[0]).recv(4096).startswith(b"GET /user"):
                    raise SystemExit(f"{proxy.name} did not pass a request on")
            return proxy.megabytes()

        before = megabytes_with(FIRST)
        return (megabytes_with(count) - before) * 1000 / count


def run(report: Report, usual: int) -> None:
    progress("Open requests")
    counts = (usual, 10 * usual)
    rows = [[kind, *(f"{kilobytes_each(kind, count):.1f}" for count in counts)] for kind in (NONE, BODY)]
    report.table("KB for each open HTTP/1.1 request", ["", *(f"of {count:,}" for count in counts)], rows)
