"""`safenom match` reads curl's arguments as curl does: it finds the same fields in them as in what curl sends."""

import base64
import json
import shlex
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from conftest import BINARIES, CLEAN_ENV, DEADLINE

HEADERS = ["host", "accept", "authorization", "referer", "range", "x-a", "x-b"]
POLICY = f"""api Any = ANY "/{{*rest}}" {{
  call rest = path "rest"
  call q = each query "q"
  call a = each query "a"
  call s = cookie "s"
  call t = cookie "t"
  call form_a = each form "a"
  call form_b = each form "b"
  call plain = body match "(?s)^[^-].*"
  call media = header "content-type" match "^[^;]*"
  {" ".join(f'call {name.replace("-", "_")} = each header "{name}"' for name in HEADERS)}
}}"""

COMMANDS = [
    "URL",
    "-sSLk -XPATCH URL/a/../b/%2F?q=1#top",
    "-I URL/x",
    "URL -d a=1 -d b=2 --data-ascii a=3",
    "URL -d @lines.txt",
    "URL --data-binary @lines.txt --data-raw @lines.txt",
    "URL --data-urlencode 'a=x y&z/é~' --data-urlencode b@lines.txt --data-urlencode =a=b --data-urlencode @lines.txt",
    "URL --json '{\"a\":' --json '1}'",
    "URL --json @lines.txt -H 'accept: text/plain' -H 'Content-Type: application/x+json'",
    "URL -d ''",
    "-G URL/x?q=0 -d q=1 --data-urlencode 'a=x y'",
    "-G -X DELETE URL -d q=1",
    "URL/?q=0 --url-query 'q=a b' --url-query '+a=%41'",
    "URL -F a=1 -F 'a= two ;type=text/plain' -F 'b=\"x;y\\\"z\"'",
    "URL -F 'a=<lines.txt' -F 'b=@lines.txt;filename=other.txt' --form-string 'a=@x;type=y'",
    "URL -F a=1 -H 'Content-Type: multipart/form-data'",
    "-T lines.txt URL/folder/",
    "URL -b 's=1; u=2' -b t=%41",
    "URL -b s=1 -H 'Cookie: t=2'",
    "URL -u 'ann:pa:ss'",
    "http://ann:p%40ss@HOST/",
    "URL -u ann:a -H 'Authorization: Bearer b'",
    "URL --oauth2-bearer abc -e 'http://from/;auto' -r 0-9",
    "URL -H 'X-A: 1' -H 'x-a:  2 ' -H 'X-B;' -H Accept: -H 'Host: db'",
    "URL -H @headers.txt -H nonsense",
    "--url HOST/x --request-target '/other?q=1' --max-time 9 -o /dev/null --no-progress-meter",
    "-g 'URL/{a}?q=[1]'",
    "'URL/?q=\\[1\\]'",
    "URL/one URL/two -d a=1",
]


class Saving(BaseHTTPRequestHandler):
    """Keeps each request as an entry of a HAR file."""

    def save(self):
        body = self.rfile.read(int(self.headers.get("content-length", 0)))
        request = {
            "method": self.command,
            "url": self.path,
            "headers": [{"name": name, "value": value} for name, value in self.headers.items()],
            "postData": {"text": base64.b64encode(body).decode(), "encoding": "base64"},
        }
        self.server.entries.append({"request": request})
        self.send_response(204)
        self.end_headers()

    do_GET = do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = save

    def handle_expect_100(self):
        return True

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    with ThreadingHTTPServer(("127.0.0.1", 0), Saving) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("command", COMMANDS)
def test_it_reads_what_curl_sends(server, tmp_path, command):
    def output(*words):
        return subprocess.run(words, cwd=tmp_path, env=CLEAN_ENV, timeout=DEADLINE, check=True, stdout=subprocess.PIPE)

    def matched(*arguments):
        lines = output(BINARIES / "safenom", "match", "--policy", "p.snom", "--format", "json", *arguments).stdout
        return [(line["method"], line["call"]) for line in map(json.loads, lines.splitlines())]

    (tmp_path / "p.snom").write_text(POLICY)
    (tmp_path / "lines.txt").write_bytes(b"a=1\r\n&b=2 3\n")
    (tmp_path / "headers.txt").write_text("X-A: 1\r\n\nX-B: 2\n")
    command = command.replace("URL", "http://HOST").replace("HOST", f"127.0.0.1:{server.server_port}")
    server.entries = []
    output("curl", "-q", "--silent", "--expect100-timeout", "0.01", *shlex.split(command))
    (tmp_path / "sent.har").write_text(json.dumps({"log": {"entries": server.entries}}))
    assert matched(*shlex.split(command)) == matched(f"curl {command}") == matched("sent.har")
