"""A service that knows nothing of sidecars, to run in a simulated Pod.

Over HTTP it makes the calls that the header `x-calls` lists, and passes its `baggage` on, as tracing would.
"""

import http.client
import json
import socket
import socketserver
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler

HTTP, LOOPBACK_ONLY, POD_ADDRESS_ONLY, TLS, GREETER, GRPC = 8080, 8081, 8082, 8443, 2525, 9090
GREETING = b"220 ready\r\n"
SERVED = []


class Server(socketserver.ThreadingTCPServer):
    daemon_threads = True


class DualStackServer(Server):
    address_family = socket.AF_INET6


class Web(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self):
        SERVED.append(self.path)
        calls = [self.call(*call) for call in json.loads(self.headers.get("x-calls", "[]"))]
        address = self.connection.getsockname()[0].removeprefix("::ffff:")
        body = json.dumps({"address": address, "calls": calls, "served": SERVED}).encode()
        self.send_response(200)
        self.send_header("content-length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def call(self, address, host, path):
        connection = http.client.HTTPConnection(address, HTTP)
        connection.request("GET", path, headers={"host": host, "baggage": self.headers.get("baggage", "")})
        response = connection.getresponse()
        response.read()
        connection.close()
        return response.status


class Greeter(socketserver.StreamRequestHandler):
    """Speaks first, and answers only once the client has closed its half."""

    def handle(self):
        self.wfile.write(GREETING)
        self.wfile.write(self.rfile.read()[::-1])


def serve(pod_address, *identity):
    secure = DualStackServer(("::", TLS), Web)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*identity)
    secure.socket = context.wrap_socket(secure.socket, server_side=True, do_handshake_on_connect=False)
    servers = [
        secure,
        DualStackServer(("::", GREETER), Greeter),
        Server(("127.0.0.1", LOOPBACK_ONLY), Web),
        Server((pod_address, POD_ADDRESS_ONLY), Web),
        # Last, since the readiness probe goes here.
        DualStackServer(("::", HTTP), Web),
    ]
    for server in servers:
        threading.Thread(target=server.serve_forever).start()


def serve_grpc():
    import grpc

    echo = grpc.unary_unary_rpc_method_handler(lambda request, _: request)
    server = grpc.server(ThreadPoolExecutor(2), [grpc.method_handlers_generic_handler("notes.Notes", {"Echo": echo})])
    server.add_insecure_port(f"[::]:{GRPC}")
    server.start()
    server.wait_for_termination()


def call_grpc(address, *users):
    import grpc

    with grpc.insecure_channel(f"{address}:{GRPC}") as channel:
        for user in users:
            try:
                print(channel.unary_unary("/notes.Notes/Echo")(b"echo", metadata=[("user", user)]).decode())
            except grpc.RpcError as error:
                print(error.code().name)


if __name__ == "__main__":
    {"serve": serve, "serve-grpc": serve_grpc, "call-grpc": call_grpc}[sys.argv[1]](*sys.argv[2:])
