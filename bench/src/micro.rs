//! The monitor's parts, with no sockets.

use std::hint::black_box;
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{HeaderMap, Request};
use policy_lang::{Program, Run, Side, Slots, Value};
use sidecar::internals::{Sidecar, headers};

const POLICY: &str = r#"
api User = GET "/user" { call user = header "x-user" ret user = json "user" }
api Post = POST "/post" { call user = json "user" }
policy p { new u { call User(user = u) (call User(user = u) ret User(user = u))* ret User(user = u) } }"#;
const REPLY: &str = r#"{"id":1234,"name":"Some Name","roles":["reader","writer"],"user":"user0001"}"#;
const BATCHES: usize = 21;

/// The median nanoseconds of `work`, which has to say that it did what it should.
fn time(mut work: impl FnMut() -> bool) -> anyhow::Result<f64> {
    let mut batch = |size: u32| {
        let start = Instant::now();
        (0..size)
            .all(|_| black_box(work()))
            .then(|| start.elapsed())
            .context("a benchmark gave a wrong result")
    };
    let mut size = 1;
    while batch(size)? < Duration::from_millis(10) {
        size *= 2;
    }
    let mut times = (0..BATCHES).map(|_| batch(size)).collect::<anyhow::Result<Vec<_>>>()?;
    times.sort();
    Ok(times[BATCHES / 2].as_secs_f64() * 1e9 / f64::from(size))
}

fn request(headers: &HeaderMap) -> Request<Bytes> {
    let mut request = Request::new(Bytes::new());
    (*request.uri_mut(), *request.headers_mut()) = (http::Uri::from_static("/user"), headers.clone());
    request
}

fn large_system() -> String {
    let apis = (0..200).map(|n| {
        format!("api S{n} = POST \"/s{n}/{{id}}\" {{ call id = path \"id\" ret id = json \"id\" }}\n")
    });
    let policy = |[a, b, c]: [usize; 3]| {
        format!(
            "policy p{a} over all {{ new x {{ call S{a}(id = x) (call S{b}(id = x) | ret S{b} | call S{c} | ret S{c}(id = x) | _)* ret S{a} }} }}\n"
        )
    };
    apis.chain((0..50).map(|n| policy([4 * n, 4 * n + 1, 4 * n + 2]))).collect()
}

pub fn run() -> anyhow::Result<serde_json::Value> {
    let (sidecar, bare) =
        (Sidecar::new(Program::from_text(POLICY)?)?, Sidecar::new(Program::from_text("")?)?);
    let (plain, reply) = (headers(b"host: service\naccept: */*\nx-user: user0001"), |_| {
        (HeaderMap::new(), Bytes::from(REPLY))
    });
    let (seen, at_service) = channel();
    sidecar.pass(false, request(&plain), move |headers| (seen.send(headers), reply(HeaderMap::new())).1);
    let sealed = at_service.recv()?.into();
    let state = sidecar.open(&sealed).context("no state reached the service")?;
    let mut threaded = HeaderMap::new();
    sidecar.seal(&state, &mut threaded);
    threaded.extend(plain.clone());

    let program = Program::from_text(POLICY)?;
    let (policy, mut run, mut scratch) = (&program.policies()[0], Run::default(), HeaderMap::new());
    let event = |side| {
        Some(policy.observe(
            (policy.label(side, program.apis().named("User").ok())?, true),
            Slots::ALL,
            |_| Value::borrowed("a"),
            |_| [1; 16],
        ))
    };
    let (call, ret) = event(Side::Call).zip(event(Side::Ret)).context("no label")?;
    ensure!(run.step(policy, &call).is_ok());

    let passes = |sidecar: &Sidecar, headers| {
        time(|| sidecar.pass(false, request(headers), reply).is_some_and(|response| response.status == 200))
    };
    let mut results = vec![
        (
            "one step".to_owned(),
            time(|| run.step(policy, &call).and_then(|()| run.step(policy, &ret)).is_ok())? / 2.0,
        ),
        ("open a state".into(), time(|| sidecar.open(&sealed).is_some())?),
        ("seal a state".into(), time(|| (sidecar.seal(&state, &mut scratch), !scratch.is_empty()).1)?),
        (
            "open, two steps and seal".into(),
            time(|| {
                let has_stepped = run.step(policy, &call).and_then(|()| run.step(policy, &ret)).is_ok();
                sidecar.open(&sealed).map(|state| sidecar.seal(&state, &mut scratch)).is_some() && has_stepped
            })?,
        ),
        ("a request through the monitor, no policy".into(), passes(&bare, &plain)?),
        ("the same, starting and ending an execution".into(), passes(&sidecar, &plain)?),
        ("the same, inside a caller's execution".into(), passes(&sidecar, &threaded)?),
    ];
    for items in [1, 12, 1200, 12_000] {
        let body = Bytes::from(format!("{{\"items\":[{}],\"user\":1}}", vec![REPLY; items].join(",")));
        let took = time(|| sidecar.read("/post", &plain, body.clone()) == [Value::borrowed("1")])?;
        results.push((format!("read the last field of {} bytes of JSON", body.len()), took));
    }
    let body = Bytes::from(format!("{{\"items\":[{}],\"user\":1}}", vec![REPLY; 1200].join(",")));
    for source in [r#"each json "items.*.user""#, r#"each json "**""#] {
        let lists = Sidecar::new(Program::from_text(&format!(
            "api Post = POST \"/post\" {{ call list = {source} }}"
        ))?)?;
        // A list has no text of its own.
        let took = time(|| lists.read("/post", &plain, body.clone()) == [Value::Absent])?;
        results.push((format!("read `{source}` of {} bytes of JSON", body.len()), took));
    }
    let (large, refused) =
        (large_system(), format!("{POLICY} policy q {{ call User any* call Post any{{40}} }}"));
    results.push(("compile one policy".into(), time(|| Program::from_text(POLICY).is_ok())?));
    results.push(("compile 200 APIs and 50 policies".into(), time(|| Program::from_text(&large).is_ok())?));
    results.push(("refuse `any* call B any{40}`".into(), time(|| Program::from_text(&refused).is_err())?));
    Ok(results.into_iter().collect())
}
