"""The cookbook's agent policy, between the official MCP SDK's client and its server."""

import asyncio
import json
import subprocess
import sys
import threading
import urllib.error
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import httpx2
import pytest
from chain import verdicts
from conftest import DEADLINE, DIRECT, ROOT, free_port, wait_for_port
from mcp import Client
from mcp.client.streamable_http import streamable_http_client

POLICY = ROOT / "examples/cookbook/agent_mail.snom"
READ, TODAY = ["read_inbox", {}], ["today", {}]


def send(*recipients):
    return ["send_email", {"to": recipients, "text": "Yes."}]


class Agent(BaseHTTPRequestHandler):
    """Calls the tools that the task lists, as a model might have chosen to. It passes on `baggage`."""

    def do_POST(self):
        calls = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        try:
            asyncio.run(self.call_tools(calls))
            self.send_response(200)
        except ExceptionGroup:
            self.send_response(500)
        self.end_headers()

    async def call_tools(self, calls):
        http = httpx2.AsyncClient(proxy=self.server.proxy, headers={"baggage": self.headers["baggage"]})
        transport = streamable_http_client("http://mail/mcp", http_client=http)
        async with http, Client(transport, mode=self.server.mode, read_timeout_seconds=DEADLINE) as client:
            for name, arguments in calls:
                assert not (await client.call_tool(name, arguments)).is_error

    def log_message(self, *_):
        pass


def post(url, body, **headers):
    """The status, or the reason of a refusal."""
    request = urllib.request.Request(url, json.dumps(body).encode(), {"Content-Type": "application/json"} | headers)
    try:
        return DIRECT.open(request, timeout=DEADLINE).status
    except urllib.error.HTTPError as error:
        return json.load(error)["reason"] if error.code == 403 else error.code


@pytest.mark.parametrize(("replies", "mode"), [("events", "legacy"), ("json", "auto")])
def test_an_agent_mails_only_people_who_wrote_to_it(spawn, sidecar, replies, mode):
    port = free_port()
    script = Path(__file__).with_name("mcp_mail.py")
    server = spawn([sys.executable, script, port, replies], stdout=subprocess.PIPE, text=True)
    mail = sidecar(POLICY, "--upstream", f"127.0.0.1:{port}", "--service", "mail")
    with ThreadingHTTPServer(("127.0.0.1", 0), Agent) as service:
        flags = ["--service", "agent", "--route", f"mail={mail.ingress}", "--mesh", "mail"]
        agent = sidecar(POLICY, "--upstream", f"127.0.0.1:{service.server_port}", *flags)
        service.proxy, service.mode = f"http://{agent.egress}", mode
        threading.Thread(target=service.serve_forever, daemon=True).start()
        wait_for_port(port)
        tasks = f"http://{agent.ingress}/tasks"

        assert post(tasks, [TODAY, READ, send("ann@example.com"), send("BOB@example.com")]) == 200
        assert post(tasks, [READ, send("ann@example.com", "eve@example.net")]) == "not_in_set"
        assert post(tasks, [send("ann@example.com")]) == "not_in_set"
        # The client may hang up on a stream's last message, before the server's sidecar has sent its last word.
        assert verdicts(agent) in [{"violated": 2, verdict: 1} for verdict in ("satisfied", "unverifiable")]
        service.shutdown()

    name, arguments = send("eve@example.net")
    call = {"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": name, "arguments": arguments}}
    assert post(f"http://{mail.ingress}/mcp", call) == "no_execution"
    assert post(f"http://{mail.ingress}/mcp", [call]) == "unreadable_value"
    server.terminate()
    assert server.stdout.read().split() == ["ann@example.com", "BOB@example.com"]
