"""The hotel example, started as its README says: Flask and grpcio services behind seven sidecars."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
import requests
from conftest import BINARIES, DEADLINE, DIRECT, ROOT, metric_sum, wait_for

NIGHT = "2030-05-01"
BOOKING = "book_as_checked_user"


class Hotel:
    def __init__(self, process, log):
        self.process, self.log = process, log
        self.ingress, self.admin = {}, {}
        for line in process.stdout:
            if line.startswith("Ready"):
                return
            name, ingress, admin = line.split()
            self.ingress[name], self.admin[name] = ingress, admin
        pytest.fail(f"the hotel did not start: {log.read_text()}")

    def get(self, path, headers=None, **query):
        with requests.Session() as session:
            session.trust_env = False
            url = f"http://{self.ingress['frontend']}{path}"
            return session.get(url, params=query, headers=headers, timeout=DEADLINE)

    def reserve(self, username, password, customer, date=NIGHT, headers=None):
        query = {"username": username, "password": password, "customerName": customer, "hotelId": "1", "date": date}
        return self.get("/reservation", headers, **query)

    def bookings(self, date=NIGHT):
        return 20 - self.get("/hotels", date=date).json()[0]["freeRooms"]

    def metric(self, name, at=None, **labels):
        """At one service's sidecar, or summed over all."""
        urls = [self.admin[at]] if at else self.admin.values()
        return sum(metric_sum(DIRECT.open(url, timeout=DEADLINE).read().decode(), name, **labels) for url in urls)


@pytest.fixture
def start(spawn, tmp_path):
    def hotel(mode):
        log = tmp_path / "hotel.log"
        flags = ["--mode", mode, "--port", 0, "--proxy", BINARIES / "safenom-proxy"]
        with log.open("w") as errors:
            command = [sys.executable, ROOT / "examples/hotel/run.py", *flags]
            return Hotel(spawn(command, stdout=subprocess.PIPE, stderr=errors, text=True), log)

    return hotel


def refusal(response):
    assert response.status_code == 403, response.text
    assert response.headers["x-safenom-violation"] == response.json()["policy"]
    return response.json()["policy"], response.json()["reason"]


def test_conforming_requests_are_served(start):
    hotel = start("block")
    assert hotel.reserve("ann", "tulip", "ann").json() == {"message": "Reserved"}
    assert hotel.get("/hotels", date=NIGHT).json() == [
        {"id": "1", "name": "Harbour Inn", "price": 120, "freeRooms": 19},
        {"id": "2", "name": "Park Lodge", "price": 95, "freeRooms": 8},
    ]
    # With no hotel near, replies are empty protobuf messages.
    assert hotel.get("/hotels", date=NIGHT, lat=0, lon=0).json() == []

    assert hotel.metric("safenom_executions_total", policy=BOOKING, verdict="satisfied") == 1
    assert hotel.metric("safenom_executions_total", policy="listing_tree", verdict="satisfied") == 2
    assert hotel.metric("safenom_executions_total") == 3
    assert hotel.metric("safenom_violations_total") == 0
    assert hotel.metric("safenom_orphan_calls_total") == 0
    wait_for(lambda: hotel.metric("safenom_held_requests") == 0, "held state to be freed")

    hotel.process.terminate()
    assert hotel.process.wait(DEADLINE) == 0
    for address in hotel.ingress.values():
        host, port = address.split(":")
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection((host, int(port)))


def test_both_bugs_book_a_room_in_log_mode(start):
    hotel = start("log")
    assert hotel.reserve("ann", "guess", "ann").json() == {"message": "Wrong username or password"}
    assert hotel.bookings() == 1
    assert hotel.reserve("ann", "tulip", "bob").json() == {"message": "Reserved"}
    assert hotel.bookings() == 2

    assert hotel.metric("safenom_violations_total", at="frontend", policy=BOOKING, action="logged") == 2
    assert hotel.metric("safenom_violations_total") == 2
    log = hotel.log.read_text()
    lines = [json.loads(line) for line in log.splitlines() if line.startswith("{")]
    assert [line["reason"] for line in lines if "reason" in line] == ["unexpected_event", "not_equal"]
    assert not [value for value in ("tulip", "guess", "bob") if value in log]


def test_both_bugs_are_blocked(start):
    hotel = start("block")
    assert refusal(hotel.reserve("ann", "guess", "ann")) == (BOOKING, "unexpected_event")
    assert refusal(hotel.reserve("ann", "tulip", "bob")) == (BOOKING, "not_equal")
    assert hotel.metric("safenom_requests_total", at="user", direction="ingress") == 2
    assert hotel.metric("safenom_requests_total", at="reservation") == 0
    assert hotel.bookings() == 0

    assert hotel.metric("safenom_violations_total", at="frontend", policy=BOOKING, action="blocked") == 2
    assert hotel.metric("safenom_violations_total") == 2
    assert hotel.metric("safenom_executions_total", policy=BOOKING, verdict="violated") == 2


def test_a_booking_that_bypasses_the_frontend_is_denied(start):
    hotel = start("block")
    booking = b"\x0a\x03bob" + b"\x12\x011" + b"\x1a\x0a" + NIGHT.encode()
    channel = grpc.insecure_channel(hotel.ingress["reservation"], [("grpc.enable_http_proxy", 0)])
    with channel, pytest.raises(grpc.RpcError) as denied:
        channel.unary_unary("/reservation.Reservation/MakeReservation")(booking, timeout=DEADLINE)
    assert denied.value.code() == grpc.StatusCode.PERMISSION_DENIED
    assert hotel.metric("safenom_violations_total", at="reservation", reason="no_execution") == 1
    assert hotel.bookings() == 0


def test_requests_that_share_connections_and_a_trace_id_get_their_own_verdicts(start):
    hotel = start("block")
    headers = {"traceparent": f"00-{'ab' * 16}-{'cd' * 8}-01"}
    kinds = [("ann", "tulip", "ann"), ("ann", "tulip", "bob"), ("bob", "maple", "bob"), ("bob", "guess", "bob")]

    def book(number):
        night = f"2030-06-{number + 1:02}"
        return hotel.reserve(*kinds[number % 4], night, headers).status_code, hotel.bookings(night)

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(book, range(28))) == [(200, 1), (403, 0)] * 14
    assert hotel.metric("safenom_violations_total") == 14
    assert hotel.metric("safenom_executions_total", verdict="satisfied") == 14 + 28
