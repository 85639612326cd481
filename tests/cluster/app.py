"""Every Pod of the tests runs this: a shop of three services, and a client that makes load when asked.

`/` calls shop's `/orders`, which calls db's `/query`. With `?user=ann&owner=bob`, it reads another user's rows.
"""

import collections
import http.client
import json
import os
import signal
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

STARTED = time.time()
stopping = threading.Event()
in_flight = set()
load = None


def call(method, host, target, body=None, headers=None):
    connection = http.client.HTTPConnection(host, timeout=20)
    try:
        connection.request(method, target, body, headers or {})
        response = connection.getresponse()
        return response.status, response.read()
    finally:
        connection.close()


class Load(threading.Thread):
    """Counts the answers: a 200 by the Pod that gave it, and any other by what went wrong."""

    def __init__(self, host, target, keep_alive):
        super().__init__(daemon=True)
        self.connection = http.client.HTTPConnection(host, timeout=8)
        self.target, self.keep_alive, self.stopped = target, keep_alive, threading.Event()
        self.answers, self.failures = collections.Counter(), collections.Counter()
        self.start()

    def run(self):
        while not self.stopped.wait(0.04):
            try:
                self.connection.request("GET", self.target)
                response = self.connection.getresponse()
                body = response.read()
                if response.status == 200:
                    self.answers[response.getheader("x-pod")] += 1
                else:
                    self.failures[f"{response.status} {body[:200]}"] += 1
            except (OSError, http.client.HTTPException) as error:
                self.failures[repr(error)] += 1
                self.connection.close()
            if not self.keep_alive:
                self.connection.close()

    def counts(self):
        return {"answers": dict(self.answers), "failures": dict(self.failures)}


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def do_GET(self):
        in_flight.add(self)
        self.rfile.read(int(self.headers.get("content-length", 0)))
        try:
            status, body = self.answer(urlsplit(self.path))
        except (OSError, http.client.HTTPException) as error:
            status, body = 500, repr(error).encode()
        self.send_response(status)
        self.send_header("content-length", len(body))
        self.send_header("x-pod", socket.gethostname())
        if stopping.is_set():
            self.send_header("connection", "close")
        self.end_headers()
        self.wfile.write(body)
        in_flight.discard(self)

    do_POST = do_GET

    def answer(self, url):
        global load
        query = dict(parse_qsl(url.query))
        context = {"baggage": self.headers["baggage"]} if self.headers["baggage"] and "forget" not in query else {}
        match url.path:
            case "/":
                return call("GET", query.get("shop", "shop"), f"/orders?{url.query}", None, context)
            case "/orders":
                rows = json.dumps({"filter": {"owner": query.get("owner", query.get("user"))}})
                return call(
                    "POST", query.get("db", "db"), "/query", rows, context | {"content-type": "application/json"}
                )
            case "/load/start":
                load = Load(query["host"], query["target"], query["keep_alive"] == "True")
            case "/load/stop":
                load.stopped.set()
                load.join()
        return 200, json.dumps(load.counts() if url.path.startswith("/load/") else {"started": STARTED}).encode()


class Server(ThreadingHTTPServer):
    address_family = socket.AF_INET6
    request_queue_size = 64

    def server_bind(self):
        # Its parent would look up the host's name.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        self.socket.bind(self.server_address)


def drain():
    """Tells its clients to go elsewhere, and ends once they have had time to."""
    stopping.set()
    time.sleep(1)
    while in_flight:
        time.sleep(0.05)
    os._exit(0)


signal.signal(signal.SIGTERM, lambda *_: threading.Thread(target=drain).start())
Server(("::", 8080), Handler).serve_forever()
