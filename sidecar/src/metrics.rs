//! The Prometheus metrics. Every series is looked up once, since a look-up for each request would cost
//! more than the counting. No label takes its value from a request.

use std::sync::OnceLock;
use std::time::Duration;

use http::StatusCode;
use policy_lang::{Policy, Reason};
use prometheus::core::Collector;
use prometheus::{
    Histogram, HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry,
};

use crate::judge::{Cause, Verdict};
use crate::local::Local;
use crate::net::{Both, Direction};
use crate::wire::keys::Keys;

/// The `policy` of a violation that belongs to none, since the state that would name one cannot be trusted.
pub const NO_POLICY: &str = "-";
const DURATION_BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

pub struct Metrics {
    registry: Registry,
    violations: IntCounterVec,
    executions: IntCounterVec,
    unverifiable: IntCounterVec,
    orphans: IntCounterVec,
    recognised: IntCounterVec,
    host_mismatches: IntCounterVec,
    policy_info: IntGaugeVec,
    mode_info: IntGaugeVec,
    service_info: IntGaugeVec,
    key_info: IntGaugeVec,
    reloads: IntCounterVec,
    refusals: IntCounterVec,
    refused_requests: IntCounterVec,
    pub held_requests: IntGauge,
    /// Redirected connections at egress whose first request waits for a dial. It is not shown.
    pub egress_dialling: IntGauge,
    pub buffered_bytes: IntGauge,
    pub dropped_log_lines: IntCounter,
    pub dropped_records: IntCounter,
    pub traffic: Both<Traffic>,
}

/// The series of one direction.
pub struct Traffic {
    direction: Direction,
    requests: IntCounterVec,
    /// By status code, from 100.
    by_code: Vec<OnceLock<IntCounter>>,
    duration: Histogram,
    pub connections: IntGauge,
    pub in_flight: IntGauge,
    pub opaque: IntCounter,
}

/// One policy's count of executions.
pub struct Verdicts {
    by_verdict: [IntCounter; Verdict::NAMES.len()],
    by_cause: [IntCounter; Cause::ALL.len()],
}

impl Verdicts {
    pub fn count(&self, verdict: Verdict) {
        if let Some(counter) = self.by_verdict.get(verdict.index()) {
            counter.inc();
        }
        if let Verdict::Unverifiable(cause) = verdict
            && let Some(counter) = self.by_cause.get(cause as usize)
        {
            counter.inc();
        }
    }
}

/// What a request can be refused for lack of.
#[derive(Clone, Copy, Debug)]
pub enum Limit {
    Connections,
    Resets,
    HeldRequests,
    BodyBudget,
}

const LIMITS: [&str; 4] = ["connections", "resets", "held_requests", "body_budget"];

pub fn action(blocked: bool) -> &'static str {
    if blocked { "blocked" } else { "logged" }
}

impl Metrics {
    pub fn new() -> prometheus::Result<Metrics> {
        fn add<C: Collector + Clone + 'static>(
            registry: &Registry,
            made: prometheus::Result<C>,
        ) -> prometheus::Result<C> {
            made.and_then(|collector| registry.register(Box::new(collector.clone())).map(|()| collector))
        }
        let registry = Registry::new();
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("safenom");
        let counters = |name, help, labels| add(&registry, IntCounterVec::new(opts(name, help), labels));
        let gauges = |name, help, labels| add(&registry, IntGaugeVec::new(opts(name, help), labels));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));

        let requests =
            counters("requests_total", "Requests answered, by HTTP status.", &["direction", "code"])?;
        let duration = HistogramOpts::from(opts(
            "request_duration_seconds",
            "Time from a request's head to its response's head.",
        ));
        let duration =
            add(&registry, HistogramVec::new(duration.buckets(DURATION_BUCKETS.into()), &["direction"]))?;
        let connections = gauges("open_connections", "Client connections open now.", &["direction"])?;
        let in_flight =
            gauges("requests_in_flight", "HTTP/1 requests and HTTP/2 streams open now.", &["direction"])?;
        let opaque = counters(
            "opaque_connections_total",
            "Connections passed on as bytes, unchecked.",
            &["direction"],
        )?;
        let traffic = Both::from_fn(|direction| Traffic {
            direction,
            requests: requests.clone(),
            by_code: (100..1000).map(|_| OnceLock::new()).collect(),
            duration: duration.with_label_values(&[direction.as_str()]),
            connections: connections.with_label_values(&[direction.as_str()]),
            in_flight: in_flight.with_label_values(&[direction.as_str()]),
            opaque: opaque.with_label_values(&[direction.as_str()]),
        });
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let build_info = gauges("build_info", "The release of this sidecar.", &["version"])?;
        build_info.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let metrics = Metrics {
            violations: counters(
                "violations_total",
                "Violations found by this sidecar.",
                &["policy", "reason", "action"],
            )?,
            executions: counters(
                "executions_total",
                "Executions that this sidecar started, once ended.",
                &["policy", "verdict"],
            )?,
            unverifiable: counters(
                "unverifiable_total",
                "Executions that ended unverifiable, by why.",
                &["policy", "cause"],
            )?,
            recognised: counters(
                "recognised_requests_total",
                "Requests that were each declared API.",
                &["api", "direction"],
            )?,
            host_mismatches: counters(
                "host_mismatches_total",
                "Requests that missed a route only by their host, and were not checked.",
                &["api", "direction"],
            )?,
            egress_dialling: IntGauge::with_opts(opts("egress_dialling", "Dials under way."))?,
            orphans: counters(
                "orphan_calls_total",
                "Calls that belong inside an execution but came with no context.",
                &["api"],
            )?,
            policy_info: gauges("policy_info", "The policies in force.", &["policy", "fingerprint"])?,
            mode_info: gauges("mode_info", "What a violation of each policy does.", &["policy", "mode"])?,
            service_info: gauges("service_info", "The names of this sidecar's service.", &["service"])?,
            key_info: gauges("key_info", "The keys in use, by their public ids.", &["id", "role"])?,
            reloads: counters(
                "policy_reloads_total",
                "Attempts to load changed policies or keys.",
                &["result"],
            )?,
            refusals: counters(
                "limit_refusals_total",
                "Connections and requests refused at a limit.",
                &["limit"],
            )?,
            refused_requests: counters(
                "refused_requests_total",
                "Requests that were malformed or past a limit, and not forwarded.",
                &["direction", "code"],
            )?,
            held_requests: gauge("held_requests", "Requests whose state is held now.")?,
            buffered_bytes: gauge("buffered_body_bytes", "Bytes of bodies held now to read fields.")?,
            dropped_log_lines: counter(
                "dropped_log_lines_total",
                "Log lines dropped because their reader was too slow.",
            )?,
            dropped_records: counter("dropped_records_total", "Events that --record could not write.")?,
            traffic,
            registry,
        };
        for result in ["ok", "error"] {
            metrics.reloads.with_label_values(&[result]);
        }
        for limit in LIMITS {
            metrics.refusals.with_label_values(&[limit]);
        }
        for direction in [Direction::Ingress, Direction::Egress] {
            metrics.refused_requests.with_label_values(&[direction.as_str(), "400"]);
        }
        metrics.declare_violations(NO_POLICY, &[Reason::BadState]);
        metrics.traffic.ingress.requests(StatusCode::OK);
        Ok(metrics)
    }

    /// Creates a policy's series at 0, so that `increase()` sees its first violation.
    pub fn declare_policy(&self, name: &str) -> Verdicts {
        self.declare_violations(name, Reason::ALL);
        Verdicts {
            by_verdict: Verdict::NAMES.map(|verdict| self.executions.with_label_values(&[name, verdict])),
            by_cause: Cause::ALL.map(|cause| self.unverifiable.with_label_values(&[name, cause.as_str()])),
        }
    }

    fn declare_violations(&self, policy: &str, reasons: &[Reason]) {
        for (reason, blocked) in reasons.iter().flat_map(|reason| [(reason, true), (reason, false)]) {
            self.violations.with_label_values(&[policy, reason.as_str(), action(blocked)]);
        }
    }

    pub fn set_policies(&self, policies: &[Policy]) {
        self.policy_info.reset();
        for policy in policies {
            self.policy_info.with_label_values(&[policy.name(), &hex::encode(policy.fingerprint())]).set(1);
        }
    }

    pub fn set_local(&self, local: &Local, policies: &[Policy]) {
        self.mode_info.reset();
        self.mode_info.with_label_values(&[NO_POLICY, local.mode.as_str()]).set(1);
        for policy in policies {
            self.mode_info.with_label_values(&[policy.name(), local.mode_of(policy).as_str()]).set(1);
        }
        self.service_info.reset();
        for service in &local.services {
            self.service_info.with_label_values(&[service]).set(1);
        }
    }

    pub fn set_keys(&self, keys: &Keys) {
        self.key_info.reset();
        self.key_info.with_label_values(&[&hex::encode(keys.sealing.id), "seals"]).set(1);
        for key in &keys.others {
            self.key_info.with_label_values(&[&hex::encode(key.id), "opens"]).set(1);
        }
    }

    pub fn orphans_of(&self, api: &str) -> IntCounter {
        self.orphans.with_label_values(&[api])
    }

    /// Creates an API's series at 0, so that a route which matches nothing shows.
    pub fn recognised(&self, api: &str) -> Both<IntCounter> {
        Both::from_fn(|direction| self.recognised.with_label_values(&[api, direction.as_str()]))
    }

    /// An API that is no longer declared must not go on looking like one that is never seen.
    pub fn forget_api(&self, api: &str) {
        for direction in [Direction::Ingress, Direction::Egress] {
            let _ = self.recognised.remove_label_values(&[api, direction.as_str()]);
        }
    }

    pub fn host_mismatches(&self, api: &str, direction: Direction) -> IntCounter {
        self.host_mismatches.with_label_values(&[api, direction.as_str()])
    }

    pub fn violated(&self, policy: &str, reason: Reason, blocked: bool) {
        self.violations.with_label_values(&[policy, reason.as_str(), action(blocked)]).inc();
    }

    pub fn reloaded(&self, ok: bool) {
        self.reloads.with_label_values(&[if ok { "ok" } else { "error" }]).inc();
    }

    pub fn refused(&self, limit: Limit) {
        LIMITS
            .get(limit as usize)
            .into_iter()
            .for_each(|limit| self.refusals.with_label_values(&[limit]).inc());
    }

    pub fn refused_request(&self, direction: Direction, status: StatusCode) {
        self.refused_requests.with_label_values(&[direction.as_str(), status.as_str()]).inc();
    }

    /// All series in Prometheus's text format.
    pub fn render(&self) -> String {
        prometheus::TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }
}

impl Traffic {
    fn requests(&self, status: StatusCode) -> Option<&IntCounter> {
        let series = self.by_code.get(usize::from(status.as_u16()) - 100)?;
        Some(
            series
                .get_or_init(|| self.requests.with_label_values(&[self.direction.as_str(), status.as_str()])),
        )
    }

    pub fn count(&self, status: StatusCode, took: Duration) {
        self.requests(status).into_iter().for_each(IntCounter::inc);
        self.duration.observe(took.as_secs_f64());
    }
}

/// Counts as one in a gauge for as long as it lives.
pub struct Occupied(IntGauge);

impl Occupied {
    pub fn new(gauge: &IntGauge) -> Occupied {
        gauge.inc();
        Occupied(gauge.clone())
    }
}

impl Drop for Occupied {
    fn drop(&mut self) {
        self.0.dec();
    }
}
