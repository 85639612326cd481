"""The front service: shows a note of the user in `x-user`, which a gateway would set."""

from urllib.parse import quote

import requests
from flask import Flask, Response, request

app = Flask(__name__)


@app.get("/notes")
def show_note() -> Response:
    # The bug: `?owner=` lets any user ask for another's notes.
    owner = request.args.get("owner") or request.headers["x-user"]
    reply = requests.get(f"http://store/owners/{quote(owner, safe='')}", {"name": request.args["name"]}, timeout=10)
    return Response(reply.content, reply.status_code, mimetype="text/plain")
