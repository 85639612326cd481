"""The HTTP frontend, with both bugs. `python frontend.py PORT` runs it."""

import logging
import sys

import grpc
import rpc
from flask import Flask, request
from werkzeug.serving import make_server

app = Flask(__name__)


@app.route("/reservation", methods=["GET", "POST"])
def reserve() -> dict[str, object]:
    args, trace = request.args, rpc.trace_context(request.headers)
    message = "Reserved"

    user = rpc.call("user.User/CheckUser", trace, username=args["username"], password=args["password"])
    if not user.correct:
        # The first bug: this does not return.
        message = "Wrong username or password"

    # The second bug: nothing compares customerName with username.
    booking = {name: args[name] for name in ("customerName", "hotelId", "date")}
    if not rpc.call("reservation.Reservation/MakeReservation", trace, **booking).booked:
        message = "No room is free"
    return {"message": message}


@app.get("/hotels")
def hotels() -> list[dict[str, object]]:
    args, trace = request.args, rpc.trace_context(request.headers)
    date, lat, lon = args["date"], args.get("lat", 37.78, float), args.get("lon", -122.41, float)
    prices = rpc.call("search.Search/Nearby", trace, lat=lat, lon=lon, date=date).prices
    free = rpc.call("reservation.Reservation/CheckAvailability", trace, hotelIds=list(prices), date=date).freeRooms
    found = sorted(hotel for hotel in prices if free[hotel])
    names = rpc.call("profile.Profile/GetProfiles", trace, hotelIds=found).names
    return [{"id": hotel, "name": names[hotel], "price": prices[hotel], "freeRooms": free[hotel]} for hotel in found]


@app.errorhandler(grpc.RpcError)
def backend_failed(error: grpc.RpcError) -> tuple[dict[str, object], int]:
    return {"message": f"A backend answered {error.code().name}"}, 502


if __name__ == "__main__":
    # The access log would show passwords.
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    make_server("127.0.0.1", int(sys.argv[1]), app, threaded=True).serve_forever()
