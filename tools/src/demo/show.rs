//! Sends the demo's requests, and shows what the services, the sidecars' logs and the client saw.

use std::time::Duration;

use anyhow::Context;
use http::{HeaderMap, StatusCode};
use policy_lang::text::printable;
use policy_lang::{Apis, Reason};
use serde_json::{Value, json};

use super::Demo;
use super::shop::{Reply, send};
use crate::output::{BAD, FAINT, GOOD, NOTICE, Output, Palette, STRONG, counted};

const CARD: &str = "4111-1111";
const LOG_WAIT: Duration = Duration::from_secs(5);

/// Who sends the ordinary requests. The shop's own policies refuse those without a user.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Visitors {
    LoggedIn,
    SomeAnonymous,
}

struct Scene {
    title: &'static str,
    path: &'static str,
    body: Option<Value>,
}

fn scenes() -> [Scene; 3] {
    let express = json!({"card": CARD, "express": true});
    [
        Scene {
            title: "Ann reads her orders. The shop asks the database and the ads service at once.",
            path: "/orders",
            body: None,
        },
        Scene {
            title: "Ann adds ?owner=bob, and the shop believes her.",
            path: "/orders?owner=bob",
            body: None,
        },
        Scene {
            title: "Ann saves a card. The shop's express path stores the wrong variable.",
            path: "/cards",
            body: Some(express),
        },
    ]
}

fn text(value: &Value) -> String {
    printable(value.as_str().unwrap_or_default())
}

impl Demo {
    async fn ask(
        &self,
        user: Option<&str>,
        path: &str,
        body: Option<&Value>,
    ) -> anyhow::Result<(StatusCode, String)> {
        let mut headers = HeaderMap::new();
        if let Some(user) = user {
            headers.insert("x-user", user.parse()?);
        }
        let (status, body) = send(self.shop().ingress, path, headers, body).await?;
        Ok((status, printable(String::from_utf8_lossy(&body).trim())))
    }

    /// The counters of all sidecars that are above 0 and have one of `names`.
    async fn metrics(&self, names: &[&str]) -> anyhow::Result<Vec<String>> {
        let mut lines = Vec::new();
        for sidecar in &self.sidecars {
            let (_, page) = send(sidecar.admin, "/metrics", HeaderMap::new(), None).await?;
            let is_wanted =
                |line: &&str| names.iter().any(|name| line.starts_with(name)) && !line.ends_with(" 0");
            lines.extend(String::from_utf8_lossy(&page).lines().filter(is_wanted).map(str::to_owned));
        }
        Ok(lines)
    }

    async fn violations_counted(&self) -> anyhow::Result<usize> {
        let lines = self.metrics(&["safenom_violations_total"]).await?;
        Ok(lines.iter().filter_map(|line| line.rsplit(' ').next()?.parse::<usize>().ok()).sum())
    }

    pub async fn tour(&self, policies: Option<&str>, apis: &Apis, out: &mut Output) -> anyhow::Result<()> {
        let palette = out.palette;
        out.line(
            "A shop, a database, an ads service and a vault run on this machine, each behind a sidecar.",
        );
        out.line("The shop has two bugs. Each of its calls looks fine alone: only the whole call tree shows them.\n");
        if let Some(policies) = policies {
            let names =
                "A name such as u takes the first value that it meets, and has to match from then on.";
            out.line(palette.paint(STRONG, format_args!("The policies. {names}\n")));
            for (line, number) in policies.lines().take_while(|line| !line.starts_with("test ")).zip(1..) {
                out.line(
                    format!("  {}  {line}", palette.paint(FAINT, format_args!("{number:>2}"))).trim_end(),
                );
            }
        }
        for (scene, number) in scenes().iter().zip(1..) {
            out.line(palette.paint(STRONG, format_args!("{number}. {}\n", scene.title)));
            self.play(scene, apis, out).await?;
        }
        self.show_metrics(out).await
    }

    async fn play(&self, scene: &Scene, apis: &Apis, out: &mut Output) -> anyhow::Result<()> {
        let (palette, before) = (out.palette, self.violations_counted().await?);
        let (status, body) = self.ask(Some("ann"), scene.path, scene.body.as_ref()).await?;
        let logged =
            (before..self.violations_counted().await?).map(|_| self.violations.recv_timeout(LOG_WAIT));
        let mut logged: Vec<Value> =
            logged.collect::<Result<_, _>>().context("a violation was counted and not logged")?;
        let notes = std::mem::take(&mut *self.notes.lock());

        let root = if scene.body.is_some() {
            format!("SaveCard(user = \"ann\", card = \"{CARD}\")")
        } else {
            "Orders(user = \"ann\")".into()
        };
        out.line(format_args!("   call {}", as_declared(&root, apis)));
        for (place, (event, reply)) in notes.calls.iter().enumerate() {
            let event = &as_declared(event, apis);
            let (branch, stem) =
                if place + 1 == notes.calls.len() { ("└─", "  ") } else { ("├─", "│ ") };
            let own: Vec<Value> =
                logged.extract_if(.., |line| event.split('(').next() == line["api"].as_str()).collect();
            out.line(format_args!(
                "   {branch} call {}  {}",
                printable(event),
                outcome(reply.as_ref(), &own, palette)
            ));
            own.iter().flat_map(why).for_each(|line| out.line(format_args!("   {stem}    {line}")));
        }
        logged.iter().flat_map(why).for_each(|line| out.line(format_args!("   {line}")));
        let seen = if notes.at_database.is_empty() {
            "nothing".into()
        } else {
            printable(&notes.at_database.join(", "))
        };
        out.line(format_args!("\n   The database got {seen}."));
        out.line(format_args!(
            "   Ann got {} {body}\n",
            palette.paint(if status.is_success() { GOOD } else { BAD }, status.as_u16())
        ));
        out.flush();
        Ok(())
    }

    async fn show_metrics(&self, out: &mut Output) -> anyhow::Result<()> {
        let lines = self.metrics(&["safenom_violations_total", "safenom_executions_total"]).await?;
        if !lines.is_empty() {
            out.line(out.palette.paint(STRONG, "What Prometheus sees\n"));
            lines.iter().for_each(|line| out.line(format_args!("   {line}")));
        }
        Ok(())
    }

    /// Sends requests that set off no bug, and tells how many were served.
    pub async fn send_ordinary(&self, count: u32, visitors: Visitors) -> anyhow::Result<usize> {
        let mut served = 0;
        for number in 0..count {
            let card = (number % 2 == 1).then(|| json!({"card": format!("4111-{number:06}")}));
            let is_anonymous = visitors == Visitors::SomeAnonymous && number % 20 == 10;
            let user = (!is_anonymous).then(|| format!("user{}", number % 17));
            let path = if card.is_some() { "/cards" } else { "/orders" };
            let (status, _) = self.ask(user.as_deref(), path, card.as_ref()).await?;
            served += usize::from(status.is_success());
        }
        Ok(served)
    }

    pub async fn traffic(&self, count: u32, visitors: Visitors, out: &mut Output) -> anyhow::Result<()> {
        let served = self.send_ordinary(count, visitors).await?;
        let violations = counted(self.violations_counted().await?, "violation");
        out.line(format_args!("Sent {}: {served} served, {violations}.", counted(count as usize, "request")));
        self.show_metrics(out).await
    }

    pub async fn serve(&self, out: &mut Output) {
        out.line(out.palette.paint(STRONG, "\nThe shop stays up until Ctrl-C. Try:\n"));
        for Scene { path, body, .. } in scenes() {
            let data = body.map_or_else(String::new, |body| format!(" -d '{body}'"));
            out.line(format_args!(
                "   curl -i -H 'x-user: ann' 'http://{}{path}'{data}",
                self.shop().ingress
            ));
        }
        out.line(format_args!("   curl -s http://{}/metrics | grep violations\n", self.shop().admin));
        loop {
            for line in self.violations.try_iter() {
                out.line(format_args!(
                    "{} {} at {}, execution {}",
                    text(&line["action"]),
                    why(&line)[0],
                    text(&line["event"]),
                    text(&line["execution"])
                ));
            }
            out.flush();
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }
}

/// `event` with the name that the user's files give its API, which is the one in the sidecars' logs.
fn as_declared(event: &str, apis: &Apis) -> String {
    const ROUTES: [(&str, &str, &str, &str); 6] = [
        ("Orders", "GET", "shop", "/orders"),
        ("SaveCard", "POST", "shop", "/cards"),
        ("ReadRows", "POST", "db", "/read"),
        ("WriteRow", "POST", "db", "/write"),
        ("Offers", "GET", "ads", "/offers"),
        ("Seal", "POST", "vault", "/seal"),
    ];
    let renamed = ROUTES.iter().find_map(|&(own, method, host, path)| {
        let fields = event.strip_prefix(own)?;
        Some(format!("{}{fields}", apis[apis.recognise(method, &[host], path)?.api].name()))
    });
    renamed.unwrap_or_else(|| event.into())
}

fn outcome(reply: Option<&Reply>, violations: &[Value], palette: Palette) -> String {
    let (style, words) = match reply {
        None => (BAD, "got no answer".into()),
        Some(reply) if reply.status == StatusCode::FORBIDDEN && violations.is_empty() => {
            (FAINT, "refused as well".into())
        }
        Some(reply) if reply.status == StatusCode::FORBIDDEN => (BAD, "✗ refused".into()),
        Some(_) if !violations.is_empty() => (NOTICE, "✗ logged, and let through".into()),
        Some(reply) => (
            GOOD,
            reply.body.get("sealed").map_or("✓".into(), |sealed| format!("✓ returned sealed = {sealed}")),
        ),
    };
    palette.paint(style, words).to_string()
}

/// A violation's log line in words.
fn why(line: &Value) -> Vec<String> {
    let meaning = Reason::ALL
        .iter()
        .find(|reason| line["reason"] == reason.as_str())
        .map_or("", |reason| reason.meaning());
    let expected = line.get("expected").map(|steps| format!("line {} expects {}", line["line"], text(steps)));
    [format!("{}: {meaning}", text(&line["policy"]))].into_iter().chain(expected).collect()
}
