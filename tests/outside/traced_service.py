"""A Flask service that reads rows through its egress. `TRACER` names the library that passes its context on."""

import os

if os.environ["TRACER"] == "datadog":
    import ddtrace.auto  # noqa: F401
elif os.environ["TRACER"] == "sentry":
    import sentry_sdk

    # With no DSN it sends nothing, and still passes its headers on.
    sentry_sdk.init()

import flask
import requests

app = flask.Flask(__name__)


def read(owner, headers=None):
    return requests.get("http://db/rows", params={"owner": owner}, headers=headers, timeout=30).text


@app.get("/orders")
@app.get("/banner")
def orders():
    return read(flask.request.args["owner"])


@app.get("/stream")
def stream():
    @flask.stream_with_context
    def chunks():
        yield "first\n"
        # OpenTelemetry has let go of the request's context by now.
        context = {} if "forget" in flask.request.args else {"baggage": flask.request.headers["baggage"]}
        yield read(flask.request.args["owner"], context)

    return chunks()
