"""The metrics, the alerts and the dashboard, through promtool and a real Prometheus."""

import json
import re
import subprocess
import urllib.error
import urllib.parse

import pytest
import yaml
from conftest import DEADLINE, DIRECT, free_port, wait_for
from manifests import CHART, output_of, pod, run
from pods import Cluster
from webhook_pod import Webhook

ALERTS = CHART / "files" / "alerts.yaml"
RULES = {rule["alert"]: rule for group in yaml.safe_load(ALERTS.read_text())["groups"] for rule in group["rules"]}
PANELS = json.loads((CHART / "files" / "dashboard.json").read_text())["panels"]
QUERIES = [target["expr"].replace("$__rate_interval", "1m") for panel in PANELS for target in panel["targets"]]
POLICY = """
api File = GET "/files/{name}" { call name = path "name" }
api Scan = GET "/scan"
policy no_secrets { call File(name != "secret") (call Scan ret Scan)? ret File }
"""

# A sample a minute. Each alert has its series, as they are when it fires and when it must not, at the 30th minute.
ONCE, LONG_AGO, STEADY = "0x27 1x2", "0x5 1x24", "0+60x30"
CASES = {
    "SafeNomViolation": (
        {'safenom_violations_total{namespace="shop",policy="p",reason="r",action="blocked"}': (ONCE, LONG_AGO)},
        {"namespace": "shop", "policy": "p", "reason": "r", "action": "blocked", "severity": "warning"},
        "Policy p was violated: r, blocked.",
    ),
    "SafeNomOrphanCalls": (
        {'safenom_orphan_calls_total{namespace="shop",api="Pay"}': (STEADY, ONCE)},
        {"namespace": "shop", "api": "Pay", "severity": "warning"},
        "Calls of Pay go unchecked: a service drops its trace context.",
    ),
    "SafeNomUnverifiable": (
        {
            'safenom_executions_total{policy="p",verdict="unverifiable"}': ("0+6x30", "0+4x30"),
            'safenom_executions_total{policy="p",verdict="satisfied"}': ("0+94x30", "0+96x30"),
            'safenom_executions_total{policy="idle",verdict="unverifiable"}': ("0x30", "0x30"),
        },
        {"policy": "p", "severity": "warning"},
        "Over 5% of the executions of p cannot be verified.",
    ),
    "SafeNomReloadFailed": (
        {
            'safenom_policy_reloads_total{namespace="shop",result="error"}': (ONCE, "0x30"),
            'safenom_policy_reloads_total{namespace="shop",result="ok"}': ("0x30", ONCE),
        },
        {"namespace": "shop", "severity": "critical"},
        "Changed policies or keys do not load, and new Pods will not start with them.",
    ),
    "SafeNomAtLimit": (
        {'safenom_limit_refusals_total{namespace="shop",limit="held"}': (ONCE, LONG_AGO)},
        {"namespace": "shop", "limit": "held", "severity": "warning"},
        "A sidecar refuses requests at its limit of held.",
    ),
}


@pytest.fixture
def guard(sidecar):
    return sidecar(POLICY, "--upstream", f"127.0.0.1:{free_port()}")


def violate(guard):
    with pytest.raises(urllib.error.HTTPError, match="403"):
        DIRECT.open(f"http://{guard.ingress}/files/secret", timeout=DEADLINE)


def assert_well_formed(page):
    result = run(["promtool", "check", "metrics"], page)
    assert "safenom_" in page
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_promtool_accepts_the_sidecars_metrics(guard):
    violate(guard)
    assert_well_formed(guard.metrics())


def test_promtool_accepts_the_webhooks_metrics():
    with Cluster() as cluster:
        webhook = Webhook(cluster)
        webhook.review(pod())
        assert_well_formed(webhook.metrics())


@pytest.mark.parametrize("fires", [True, False], ids=["firing", "quiet"])
@pytest.mark.parametrize("alert", RULES)
def test_an_alert_fires_when_it_should(tmp_path, alert, fires):
    series, labels, summary = CASES[alert]
    expected = [{"exp_labels": labels, "exp_annotations": {"summary": summary}}] if fires else []
    case = {
        "interval": "1m",
        "input_series": [
            {"series": name, "values": loud if fires else quiet} for name, (loud, quiet) in series.items()
        ],
        "alert_rule_test": [{"eval_time": "30m", "alertname": alert, "exp_alerts": expected}],
    }
    path = tmp_path / "case.yaml"
    path.write_text(yaml.safe_dump({"rule_files": [str(ALERTS)], "tests": [case]}))
    assert "SUCCESS" in output_of(run(["promtool", "test", "rules", path]))


def test_prometheus_alerts_on_a_first_violation_and_answers_the_dashboard(guard, spawn, tmp_path):
    config = {
        "global": {"scrape_interval": "200ms", "evaluation_interval": "200ms"},
        "rule_files": [str(ALERTS)],
        "scrape_configs": [{"job_name": "sidecars", "static_configs": [{"targets": [guard.admin]}]}],
    }
    (tmp_path / "prometheus.yaml").write_text(yaml.safe_dump(config))
    address = f"127.0.0.1:{free_port()}"
    flags = ["--config.file=prometheus.yaml", "--storage.tsdb.path=data", f"--web.listen-address={address}"]
    spawn(["prometheus", *flags], cwd=tmp_path, stderr=subprocess.DEVNULL)

    def query(text):
        url = f"http://{address}/api/v1/query?{urllib.parse.urlencode({'query': text})}"
        return json.load(DIRECT.open(url, timeout=DEADLINE))["data"]["result"]

    def has_scraped():
        try:
            return query("up == 1")
        except urllib.error.URLError:
            return False

    wait_for(has_scraped, "the first scrape")
    assert query("ALERTS") == []
    violate(guard)
    [alert] = wait_for(lambda: query('ALERTS{alertstate="firing"}'), "the alert")
    expected = {"alertname": "SafeNomViolation", "policy": "no_secrets", "action": "blocked"}
    assert expected.items() <= alert["metric"].items()

    wait_for(lambda: query("rate(safenom_requests_total[1m])"), "a second sample of the request")
    for text in QUERIES:
        assert query(text), f"no data for {text}"
    for text in QUERIES + [rule["expr"] for rule in RULES.values()]:
        # Kubernetes adds the namespace when it scrapes.
        grouped = {label for labels in re.findall(r"by \((.*?)\)", text) for label in labels.split(", ")}
        for name in re.findall(r"safenom_\w+", text):
            series = query(name)
            assert series, f"there is no {name}"
            assert grouped - {"namespace"} <= series[0]["metric"].keys(), text
