"""The six gRPC services. `python backend.py NAME PORT` runs one of them."""

import math
import sys
import threading
from collections import defaultdict
from typing import Any, NamedTuple

import rpc


class Hotel(NamedTuple):
    name: str
    place: tuple[float, float]
    price: int
    rooms: int


HOTELS = {
    "1": Hotel("Harbour Inn", (37.79, -122.40), 120, 20),
    "2": Hotel("Park Lodge", (37.77, -122.45), 95, 8),
    "3": Hotel("Desert Motel", (36.17, -115.14), 60, 12),
}
PASSWORDS = {"ann": "tulip", "bob": "maple"}

guests: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
guests_lock = threading.Lock()


def free_rooms(hotel: str, date: str) -> int:
    return HOTELS[hotel].rooms - len(guests[hotel, date]) if hotel in HOTELS else 0


def check_user(request: Any, _: rpc.Trace) -> dict[str, object]:
    return {"correct": PASSWORDS.get(request.username) == request.password}


def make_reservation(request: Any, _: rpc.Trace) -> dict[str, object]:
    with guests_lock:
        booked = free_rooms(request.hotelId, request.date) > 0
        if booked:
            guests[request.hotelId, request.date].append(request.customerName)
    return {"booked": booked}


def check_availability(request: Any, _: rpc.Trace) -> dict[str, object]:
    with guests_lock:
        return {"freeRooms": {hotel: free_rooms(hotel, request.date) for hotel in request.hotelIds}}


def search(request: Any, trace: rpc.Trace) -> dict[str, object]:
    near = rpc.call("geo.Geo/Nearby", trace, lat=request.lat, lon=request.lon)
    return {"prices": rpc.call("rate.Rate/GetRates", trace, hotelIds=near.hotelIds, date=request.date).prices}


def nearby(request: Any, _: rpc.Trace) -> dict[str, object]:
    here = (request.lat, request.lon)
    return {"hotelIds": [key for key, hotel in HOTELS.items() if math.dist(hotel.place, here) < 0.5]}


def get_rates(request: Any, _: rpc.Trace) -> dict[str, object]:
    return {"prices": {hotel: HOTELS[hotel].price for hotel in request.hotelIds}}


def get_profiles(request: Any, _: rpc.Trace) -> dict[str, object]:
    return {"names": {hotel: HOTELS[hotel].name for hotel in request.hotelIds}}


METHODS: dict[str, rpc.Handler] = {
    "user.User/CheckUser": check_user,
    "reservation.Reservation/MakeReservation": make_reservation,
    "reservation.Reservation/CheckAvailability": check_availability,
    "search.Search/Nearby": search,
    "geo.Geo/Nearby": nearby,
    "rate.Rate/GetRates": get_rates,
    "profile.Profile/GetProfiles": get_profiles,
}

if __name__ == "__main__":
    name, port = sys.argv[1:]
    rpc.serve({method: handler for method, handler in METHODS.items() if rpc.host_of(method) == name}, int(port))
