"""The page of `safenom view`, in Chromium."""

import http.client
import http.server
import itertools
import json
import re
import subprocess
import threading

import made_up_system
import pytest
from conftest import BINARIES, DEADLINE, wait_for
from playwright.sync_api import expect
from view_page import chromium, demo_page, safenom, take_screenshot

TABS = ["overview", "flows", "context", "policies", "violations"]
MARKUP = "</script><img src=x onerror=alert(1)><!--"
expect.set_options(timeout=DEADLINE * 1000)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    return demo_page(tmp_path_factory.mktemp("demo"))


@pytest.fixture
def visit(browser):
    """Opens a page. The test fails if that asks for anything else, logs an error, or opens an alert."""
    pages, faults = [], []

    def open_page(url, width=1280, **options):
        page = browser.new_page(viewport={"width": width, "height": 800}, **options)
        pages.append(page)
        page.on("request", lambda request: request.url == url.split("#")[0] or faults.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda fault: faults.append(str(fault)))
        page.goto(url)
        return page

    yield open_page
    for page in pages:
        page.close()
    assert faults == []


def view(folder, *args):
    safenom("view", *args, "--output", "report.html", folder=folder)
    return (folder / "report.html").as_uri()


def go(page, address):
    """Returns once the page has drawn it."""
    page.evaluate(
        """address => new Promise(done => {
            addEventListener("hashchange", () => requestAnimationFrame(() => requestAnimationFrame(done)));
            location.hash = location.hash === "#" + address ? address + "/" : address;
        })""",
        address,
    )


def expect_total(page, label, figure):
    expect(page.locator(".total", has_text=label).locator("strong")).to_have_text(figure)


def test_the_map_leads_to_where_a_value_goes(visit, demo):
    page = visit(demo)
    assert sorted(page.locator(".card-title").all_inner_texts()) == ["Clients", "ads", "db", "shop", "vault"]
    expect_total(page, "Call trees", "63")
    expect(page.locator(".link")).to_have_count(6)

    page.locator(".card-row", has_text="SaveCard").click()
    expect(page.locator(".panel .route")).to_have_text("POST /cards")
    expect(page.locator(".link.lit")).to_have_count(3)
    page.locator(".panel .item", has_text="SaveCard.card").click()
    expect(page.locator(".card-title")).to_have_text(["shop", "vault"])
    expect(page.locator(".evidence")).to_contain_text(["held in all 31"])
    page.go_back()
    expect(page.locator(".panel h1")).to_have_text("SaveCard")


def test_a_violation_stands_beside_the_line_that_it_breaks(visit, demo):
    page = visit(demo + "#policies/1")
    expect(page.locator(".verdict strong")).to_have_text(["30", "1", "0", "0"])
    page.locator(".blame a").click()
    step, line = page.locator(".offending"), page.locator(".blamed")
    expect(step).to_contain_text("value = secret fails")
    expect(line).to_contain_text("call WriteRow(owner = u, value = secret)")
    expect(line.locator(".line-number")).to_have_text("15")
    left, right = step.bounding_box(), line.bounding_box()
    assert left["x"] + left["width"] < right["x"] and abs(left["y"] - right["y"]) < 80
    # What was stored is the card number, and has its colour.
    card = page.locator(".pair", has_text=re.compile("^card ")).locator(".value")
    expect(step.locator(".failed")).to_have_css("color", card.evaluate("value => getComputedStyle(value).color"))


def test_the_keyboard_is_enough(visit, demo):
    page = visit(demo)
    page.keyboard.press("5")
    trace = page.locator(".box-title .trace").inner_text()
    page.get_by_label("Filter violations").focus()
    page.keyboard.press("ArrowDown")
    page.keyboard.press("ArrowDown")
    expect(page.locator(".eyebrow")).to_have_text("cards_are_sealed")
    expect(page.locator(".item[aria-current]")).to_be_focused()

    page.keyboard.type(f"/{trace}\n")
    expect(page.locator(".eyebrow")).to_have_text("own_orders_only")
    page.keyboard.type("/POST /seal\n")
    expect(page.locator(".panel h1")).to_have_text("Seal")
    page.keyboard.press("Escape")
    expect(page.get_by_text("Where data goes")).to_be_visible()
    page.keyboard.type("/no such thing")
    expect(page.get_by_role("status")).to_have_text("0 matches")


def test_both_themes_and_a_narrow_window(visit, demo):
    page = visit(demo, width=360, color_scheme="dark")
    expect(page.locator("body")).to_have_css("background-color", "rgb(13, 15, 20)")
    page.get_by_label("Switch between light and dark").click()
    expect(page.locator("body")).to_have_css("background-color", "rgb(247, 248, 250)")
    for address in [*TABS, "overview/api/0", "overview/api/999", "violations/-1/x", "__proto__"]:
        go(page, address)
        expect(page.locator("main h1, main h2").first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") == 360, address


def test_an_empty_tab_says_what_to_do(visit, tmp_path):
    (tmp_path / "empty.jsonl").touch()
    page = visit(view(tmp_path, "empty.jsonl"))
    advice = ["--record FILE --discover"] * 2 + ["safenom_orphan_calls_total"] + ["safenom view --policy"] * 2
    for tab, words in zip(TABS, advice, strict=True):
        go(page, tab)
        expect(page.locator(".empty")).to_contain_text(words)


@pytest.fixture
def forgetful_service():
    """Answers with the body that it got, after a call through its `egress` with no context."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["content-length"]))
            if self.path != "/audit":
                post(server.egress, f"http://127.0.0.1:{server.server_port}/audit", b"{}")
            self.send_response(200)
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


def post(address, target, body):
    connection = http.client.HTTPConnection(address)
    connection.request("POST", target, body, {"content-type": "application/json"})
    assert connection.getresponse().read() == body
    connection.close()


def test_text_from_traffic_stays_text_and_lost_context_is_named(visit, sidecar, forgetful_service, tmp_path):
    upstream = f"127.0.0.1:{forgetful_service.server_port}"
    recording = tmp_path / "traces.jsonl"
    proxy = sidecar("", "--upstream", upstream, "--service", "__proto__", "--record", recording, "--discover")
    forgetful_service.egress = proxy.egress
    for number in range(12):
        body = json.dumps({MARKUP: f"value-{number}", "constructor": f"other-{number}"}).encode()
        post(proxy.ingress, "/it's", body)
    wait_for(lambda: recording.read_text().count('"ret"') == 24, "the recording")

    page = visit(view(tmp_path, recording))
    page.locator(".card-head", has_text="__proto__").click()
    expect(page.locator(".panel")).to_contain_text("POST /it%27s")
    go(page, "context")
    expect(page.locator(".finding h3").first).to_have_text("__proto__12 calls without context")
    page.keyboard.type("/onerror\n")
    # As a JSON pointer writes the key.
    expect(page.locator(".details")).to_contain_text(MARKUP.replace("/", "~1"))
    expect(page.locator(".evidence").first).to_contain_text("held in all 12")
    expect(page.locator("main img")).to_have_count(0)


def test_text_from_policies_and_written_traces_stays_text(visit, tmp_path):
    name = "<img src=x onerror=alert(1)>.snom"
    (tmp_path / name).write_text(
        f'api A = GET "/a" {{ call f = json "f" }}\n# {MARKUP}\npolicy p {{ call A(f = "{MARKUP}") ret A }}'
    )
    trace = f"'; {MARKUP}"
    events = [{"trace": trace, "call": "A", "fields": {"f": MARKUP + "!"}}, {"trace": trace, "ret": "A"}]
    (tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, events)))
    page = visit(view(tmp_path, "--policy", name, "t.jsonl") + "#violations")
    for part in (".trace", ".value", ".comment", ".blamed .string"):
        expect(page.locator(part)).to_contain_text(MARKUP)
    expect(page.locator(".box-title").last).to_contain_text(name)
    expect(page.locator("main img")).to_have_count(0)
    # The command that the page offers has the id as one word of the shell.
    word = page.locator(".command").inner_text().split("--trace=")[1]
    assert subprocess.check_output(["sh", "-c", f"printf %s {word}"], text=True) == trace


def test_the_browser_would_stop_what_got_past_the_escaping(browser, spawn, tmp_path):
    (tmp_path / "empty.jsonl").touch()
    server = spawn([BINARIES / "safenom", "view", tmp_path / "empty.jsonl"], stdout=subprocess.PIPE, text=True)
    url = re.search(r"http://\S+", server.stdout.readline())[0]
    page = browser.new_page()
    html = page.goto(url).text()
    expect(page.get_by_text("No traffic yet")).to_be_visible()
    assert page.evaluate("url => fetch(url).then(() => 'fetched', () => 'refused')", url) == "refused"

    (tmp_path / "changed.html").write_text(html.replace("<body>", "<body><script>window.ran = true</script>"))
    page.goto((tmp_path / "changed.html").as_uri())
    expect(page.get_by_text("No traffic yet")).to_be_visible()
    assert page.evaluate("window.ran") is None
    page.close()


def test_a_map_of_200_apis_shows_services_and_then_the_chosen_part(visit, tmp_path):
    made_up_system.write(tmp_path, 4000)
    page = visit(view(tmp_path, "--policy", "system.snom", "traces.jsonl"))
    expect_total(page, "APIs", "200")
    expect(page.locator(".card")).to_have_count(26)
    boxes = [card.bounding_box() for card in page.locator(".card").all()]
    boxes.sort(key=lambda box: (box["x"], box["y"]))
    for upper, lower in itertools.pairwise(boxes):
        assert upper["x"] < lower["x"] or upper["y"] + upper["height"] < lower["y"]
    page.locator(".card-head", has_text="checkout").click()
    expect(page.locator(".card-row", has_text="Checkout")).to_have_count(8)

    go(page, "flows")
    expect(page.locator(".chooser .item")).to_have_count(100)
    page.locator(".chooser .more").click()
    expect(page.locator(".chooser .item")).to_have_count(200)


def test_the_readmes_screenshot_can_be_taken(browser, demo, tmp_path):
    take_screenshot(browser, demo, tmp_path / "view.png")
    assert 10_000 < (tmp_path / "view.png").stat().st_size < 150_000
