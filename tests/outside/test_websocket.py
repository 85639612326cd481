"""The `websockets` library on both ends."""

import os
import socket
import threading

import pytest
from chain import Chain
from conftest import DEADLINE, wait_for
from websockets.exceptions import ConnectionClosedError, InvalidStatus
from websockets.sync.client import connect
from websockets.sync.server import serve

pytestmark = pytest.mark.parametrize("way", ["ingress", "authority", "connect"])

POLICY = """
api Join = GET "/rooms/{room}" on "chat" {
  call room = path "room"
  ret room = header "x-room"
}
policy right_room abortable { new r { call Join(room != "staff", room = r) ret Join(status = 101, room = r) } }
"""


class Rooms:
    """Greets and then echoes. It turns down the room "full", and mixes up the room "moved"."""

    def __init__(self):
        self.asked_for, self.close_codes = [], []

    def admit(self, connection, request):
        self.asked_for.append(request.path)
        return connection.respond(429, "the room is full") if request.path == "/rooms/full" else None

    def name_room(self, connection, request, response):
        response.headers["X-Room"] = request.path.removeprefix("/rooms/").replace("moved", "lobby")

    def talk(self, connection):
        try:
            connection.send("welcome")
            for message in connection:
                if message == "throw me out":
                    connection.close(4001, "as you wish")
                else:
                    connection.send(message)
        except ConnectionClosedError:
            pass
        self.close_codes.append(connection.close_code)


@pytest.fixture
def rooms():
    rooms = Rooms()
    hooks = {"process_request": rooms.admit, "process_response": rooms.name_room}
    with serve(rooms.talk, "127.0.0.1", 0, max_size=None, **hooks) as server:
        rooms.port = server.socket.getsockname()[1]
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield rooms


def dial(chain):
    host, port = chain.address.split(":")
    return socket.create_connection((host, int(port)))


def join(chain, room):
    way = {"proxy": f"http://{chain.address}"} if chain.way == "connect" else {"sock": dial(chain)}
    return connect(f"ws://chat/rooms/{room}", max_size=None, open_timeout=DEADLINE, **way)


def test_messages_pings_and_the_close_pass_both_ways(sidecar, rooms, way):
    chain = Chain(sidecar, way, POLICY, "chat", rooms.port)
    with join(chain, "lobby") as client:
        assert not [name for name in client.response.headers if name.lower().startswith("x-safenom-")]
        assert "permessage-deflate" in client.response.headers["Sec-WebSocket-Extensions"]
        assert client.recv(DEADLINE) == "welcome"
        for message in ("zoë", b"", os.urandom(2 << 20)):
            client.send(message)
            assert client.recv(DEADLINE) == message
        assert client.ping().wait(DEADLINE)
        # The return is the handshake's, so an open connection holds no state.
        chain.assert_settled(satisfied=1)
        client.send("throw me out")
        with pytest.raises(ConnectionClosedError):
            client.recv(DEADLINE)
        assert (client.close_code, client.close_reason) == (4001, "as you wish")


def test_a_violating_handshake_does_not_reach_the_service(sidecar, rooms, way):
    chain = Chain(sidecar, way, POLICY, "chat", rooms.port)
    with pytest.raises(InvalidStatus) as refusal, join(chain, "staff"):
        pass
    assert refusal.value.response.status_code == 403
    assert refusal.value.response.headers["x-safenom-violation"] == "right_room"
    assert rooms.asked_for == []
    chain.assert_settled(violated=1)


def test_a_violating_101_opens_no_tunnel(sidecar, rooms, way):
    chain = Chain(sidecar, way, POLICY, "chat", rooms.port)
    with pytest.raises(InvalidStatus) as refusal, join(chain, "moved"):
        pass
    assert refusal.value.response.status_code == 403
    wait_for(lambda: rooms.close_codes, "the service's connection to be closed")
    chain.assert_settled(violated=1)


def test_the_service_can_refuse_a_handshake(sidecar, rooms, way):
    chain = Chain(sidecar, way, POLICY, "chat", rooms.port)
    with pytest.raises(InvalidStatus) as refusal, join(chain, "full"):
        pass
    assert (refusal.value.response.status_code, refusal.value.response.body) == (429, b"the room is full")
    chain.assert_settled(aborted=1)


def test_a_silent_connection_outlives_the_time_outs(sidecar, rooms, way):
    chain = Chain(sidecar, way, POLICY, "chat", rooms.port, "--idle-timeout", "400ms", "--head-timeout", "400ms")
    with join(chain, "lobby") as client:
        assert client.recv(DEADLINE) == "welcome"
        # Plain connections that are opened later, and closed for their silence, show that the time has passed.
        for _ in range(2):
            with dial(chain) as idle:
                idle.settimeout(DEADLINE)
                while idle.recv(1024):
                    pass
        client.send("still here")
        assert client.recv(DEADLINE) == "still here"
    assert wait_for(lambda: rooms.close_codes, "the close to arrive") == [1000]
    chain.assert_settled(satisfied=1)
