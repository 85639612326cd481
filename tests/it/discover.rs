//! From recorded traffic to policies that are in force, with `discover` and with `learn`.

use std::io::Write;
use std::sync::Arc;

use serde_json::{Value, json};

use crate::support::http::Message;
use crate::support::process::{Finished, Folder, PROXY, TOOL};
use crate::support::shop::{Shop, page, search, usual_search};

const BAGGAGE: &[&str] = &["baggage"];
const APIS: &str = r#"
api Page = GET "/users/{id}" on "shop" { call user = header "x-user" call session = cookie "session" }
api Search = POST "/search" on "shop" { call locale = query "locale" }
api Rows = POST "/rows" on "db" { call owner = json "filter.owner" call session = cookie "session" }
api Query = POST "/query" on "db" { call language = json "language" }
"#;

/// Records `requests` in `traces/`: under [`APIS`] in `p.snom` unless `flags` has `--discover`.
fn record(context: &'static [&str], flags: &str, requests: impl IntoIterator<Item = Message>) -> Arc<Folder> {
    let folder = Arc::new(Folder::with_policy(APIS));
    std::fs::create_dir(folder.path("traces")).unwrap();
    let policy = (!flags.contains("--discover")).then_some("p.snom");
    let shop = Shop::start(&folder, policy, context, &format!("--record traces/{{name}}.jsonl {flags}"));
    for request in requests {
        shop.ask(&request);
    }
    shop.stop();
    folder
}

fn usual_traffic() -> impl Iterator<Item = Message> {
    (0..30).map(page).chain((0..10).map(usual_search))
}

fn anonymous_page() -> Message {
    Message::request("GET /users/5")
}

#[track_caller]
fn succeeded(finished: Finished) -> Finished {
    assert_eq!(finished.code, 0, "{finished:?}");
    finished
}

/// What each request gets from the shop once `policies` block.
fn statuses_under(folder: &Arc<Folder>, policies: &str, requests: &[Message]) -> Vec<u16> {
    folder.write("blocking.snom", policies.replace(" log ", " "));
    let shop = Shop::start(folder, Some("blocking.snom"), BAGGAGE, "");
    requests.iter().map(|request| shop.ask(request).status()).collect()
}

#[test]
fn discovered_policies_block_swaps_and_leave_all_else_to_the_service() {
    let folder = record(BAGGAGE, "--discover", usual_traffic().chain([Message::request("GET /wp-admin")]));
    let recorded = folder.read("traces/shop.jsonl") + &folder.read("traces/db.jsonl");
    assert!(
        recorded.contains("/users/ann") && !recorded.contains("secret") && !recorded.contains("web-shop")
    );

    let found = succeeded(folder.safenom("discover traces"));
    for part in [
        r#"api GetUser = GET "/users/{id}" on "shop""#,
        r#"api GetItem = GET "/items/{id}" on "db""#,
        "# owner equals call GetUser.user in all 30 traces that have it.",
        "all owners = user",
        "call GetItem(id in ids)",
    ] {
        assert!(found.out.contains(part), "{part} is not in {}", found.out);
    }
    // A trace id, a boolean, a 1, a fixed text, and a path that the service does not have.
    for chance in [r#""trace""#, r#""exact""#, r#""page""#, r#""app""#, "wp-admin"] {
        assert!(!found.out.contains(chance), "{chance} is in {}", found.out);
    }
    assert!(found.err.contains("never changed") && !found.err.contains("warning"), "{}", found.err);
    folder.write("found.snom", &found.out);
    assert!(!succeeded(folder.safenom("check found.snom")).err.contains("warning"));
    succeeded(folder.safenom("fmt --check found.snom"));
    assert!(succeeded(folder.safenom("replay --policy found.snom traces")).err.contains("41 traces: 41 ok"));

    let faulty = |fault| page(99).with("x-fault", fault);
    let cases = [
        (page(100), 200),
        (anonymous_page(), 200),
        (faulty("slow"), 200),
        (faulty("down"), 500),
        (usual_search(100), 200),
        (search("", json!({"term": "tea"})), 200),
        (search("?locale=", json!({"term": "tea"})), 200),
        (search("?locale=de&locale=fr", json!({"term": "tea"})), 200),
        (search("", json!({})), 400),
        (search("", "{\"term\": "), 400),
        (faulty("swap"), 403),
        (anonymous_page().with("x-fault", "swap"), 403),
        (faulty("leak"), 403),
        (faulty("guess"), 403),
        (search("", json!({"term": "tea"})).with("x-fault", "swap"), 403),
        // The service takes the second, so a malformed request is no way past the check.
        (search("", r#"{"term": "tea", "term": "milk"}"#), 403),
    ];
    let (requests, expected): (Vec<Message>, Vec<u16>) = cases.into_iter().unzip();
    assert_eq!(statuses_under(&folder, &found.out, &requests), expected, "{}", found.out);
}

#[test]
fn a_flow_that_nearly_always_holds_is_reported_with_the_trace_that_breaks_it() {
    let odd = [page(30).with("x-fault", "swap"), page(31).with("x-fault", "slow"), anonymous_page()];
    let folder = record(BAGGAGE, "--discover", (0..30).map(page).chain(odd));
    let found = succeeded(folder.safenom("discover traces"));
    folder.write("found.snom", &found.out);
    let verdicts = folder.safenom("replay --policy found.snom --format json traces").json_lines();
    let violating: Vec<&Value> = verdicts.iter().filter(|line| line["violations"] != json!([])).collect();
    let [swapped] = violating[..] else { panic!("{verdicts:?}") };
    assert_eq!(swapped["violations"][0]["policy"], "get_user_user_suspect");
    let id = swapped["trace"].as_str().unwrap();
    assert!(
        found.out.contains(id)
            && found.err.contains(&format!("in 31 of 32 traces. Those that break it may be a bug: {id}"))
    );
}

#[test]
fn existing_declarations_are_used_and_not_repeated() {
    let folder = record(BAGGAGE, "--discover", usual_traffic());
    let found = succeeded(folder.safenom("discover --policy p.snom traces")).out;
    assert_eq!(found.matches("\napi ").count(), 1, "{found}");
    let words = found.replace("\n# ", " ");
    assert!(
        found.contains("call Rows(owner = user)")
            && words.contains(r#"`api Search` needs `call term = json "term"`"#),
        "{found}"
    );
    let requests = [page(40), anonymous_page(), page(41).with("x-fault", "swap")];
    assert_eq!(statuses_under(&folder, &format!("{APIS}{found}"), &requests), [200, 200, 403]);
}

#[test]
fn lost_context_is_named_with_the_carrier_that_would_work() {
    let requests = || (0..4).map(|n| Message::request(&format!("GET /users/{n}")).with("x-user", "ann"));
    for (flags, command) in [("--discover", "discover"), ("", "learn --policy p.snom")] {
        // The shop passes on only a header that it is never given.
        let folder = record(&["x-request-id"], flags, requests());
        let said = succeeded(folder.safenom(&format!("{command} traces")));
        assert!(
            said.err.contains("warning: shop made ") && said.err.contains("`--carrier x-request-id`"),
            "{said:?}"
        );
        assert!(said.out.contains("# Warning: shop made "));
        assert!(folder.safenom("replay --policy p.snom traces").err.contains("warning: shop made "));

        let traced = requests().map(|request| request.with("uber-trace-id", "5:5:0:0"));
        let said = succeeded(record(&["uber"], flags, traced).safenom(&format!("{command} traces")));
        assert!(
            said.err.contains("only by a trace id") && said.err.contains("`--carrier jaeger`"),
            "{said:?}"
        );

        let folder = record(&["x-request-id"], &format!("{flags} --carrier x-request-id"), requests());
        assert!(!succeeded(folder.safenom(&format!("{command} traces"))).err.contains("warning"));
    }
}

#[test]
fn the_one_header_that_a_service_needs_is_named() {
    let cases: [(&'static [&str], &str, Option<&str>); 4] = [
        (&["baggage", "tracestate"], "", Some("baggage")),
        (&["tracestate"], "", Some("tracestate")),
        (&["x-request-id"], "--carrier x-request-id", Some("none")),
        (&["x-request-id"], "", None),
    ];
    for (context, flags, expected) in cases {
        let folder = record(context, &format!("--discover {flags}"), (0..4).map(page));
        let said = succeeded(folder.safenom("discover traces")).err;
        let advice = said.split_once("give the sidecar of shop `--service-headers ");
        assert_eq!(advice.and_then(|(_, rest)| rest.split('`').next()), expected, "{said}");
    }
}

#[test]
fn traces_that_all_failed_are_said_to_show_no_good_run() {
    let folder = record(BAGGAGE, "--discover", (0..5).map(|n| page(n).with("x-fault", "down")));
    for command in ["discover", "learn --policy p.snom"] {
        let said = succeeded(folder.safenom(&format!("{command} traces"))).err;
        assert!(said.contains("warning: saw no good run of ") && said.contains("in 5 traces"), "{said}");
    }
}

#[test]
fn learned_policies_allow_for_absence_retries_and_optional_parameters() {
    let slow = (30..33).map(|n| page(n).with("x-fault", "slow"));
    let folder = record(BAGGAGE, "", usual_traffic().chain([anonymous_page()]).chain(slow));
    let learned = succeeded(folder.safenom("learn --policy p.snom traces"));
    assert_eq!(learned.err, "");
    assert!(
        learned.out.contains("session in session") && learned.out.contains("owner in user"),
        "{}",
        learned.out
    );
    let cases = [
        (page(40), 200),
        (anonymous_page(), 200),
        (page(41).with("x-fault", "slow"), 200),
        (search("", json!({"term": "tea"})), 200),
        (search("", json!({})), 400),
        (page(42).with("x-fault", "swap"), 403),
        (anonymous_page().with("x-fault", "swap"), 403),
    ];
    let (requests, expected): (Vec<Message>, Vec<u16>) = cases.into_iter().unzip();
    assert_eq!(
        statuses_under(&folder, &format!("{APIS}{}", learned.out), &requests),
        expected,
        "{}",
        learned.out
    );
}

#[test]
fn learn_takes_a_default_for_absence_and_warns_of_what_nearly_agrees() {
    let odd = [page(30).with("x-fault", "swap"), search("", json!({"term": "tea"}))];
    let folder = record(BAGGAGE, "--discover", usual_traffic().chain(odd));
    let apis = APIS
        .replace(r#"query "locale""#, r#"query "locale" default "" call other = query "other" default "" "#);
    folder.write("p.snom", &apis);
    let learned = succeeded(folder.safenom("learn --policy p.snom traces"));
    assert!(
        learned.out.contains(r#"when call Search(locale != "")"#) && !learned.out.contains("other"),
        "{}",
        learned.out
    );
    assert!(learned.err.contains("agree in 30 traces and differ in 1"), "{}", learned.err);
    let requests = [search("?other=1", json!({"term": "tea"})), usual_search(50)];
    assert_eq!(statuses_under(&folder, &format!("{apis}{}", learned.out), &requests), [200, 200]);
}

#[test]
fn a_value_that_usually_meets_a_fixed_one_is_no_flow() {
    let asking = (0..20).map(|n| {
        search("", json!({"term": "tea"})).with("x-country", if n == 7 { "CH" } else { "web-shop" })
    });
    let found = succeeded(record(BAGGAGE, "--discover", asking).safenom("discover traces"));
    assert!(!found.out.contains("suspect") && !found.err.contains("look:"), "{found:?}");
}

#[test]
fn folders_gzip_and_pipes_give_the_same() {
    let folder = record(BAGGAGE, "--discover", (0..6).map(page));
    let all = folder.read("traces/shop.jsonl") + &folder.read("traces/db.jsonl");
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    packed.write_all(all.as_bytes()).unwrap();
    let packed = packed.finish().unwrap();
    folder.write("archive/day/all.jsonl.gz", &packed);
    folder.write("archive/notes.txt", "not a trace");
    for command in ["discover", "learn --policy p.snom"] {
        let plain = succeeded(folder.safenom(&format!("{command} traces"))).out;
        assert_eq!(succeeded(folder.safenom(&format!("{command} archive"))).out, plain);
        let piped = format!("cat archive/day/all.jsonl.gz | {TOOL} {command} -");
        assert_eq!(succeeded(Finished::of(folder.command("/bin/sh", "-c").arg(piped))).out, plain);
    }
    folder.write("cut.gz", &packed[..packed.len() / 2]);
    std::fs::create_dir(folder.path("empty")).unwrap();
    for (path, cause) in [("cut.gz", "cut.gz:"), ("empty", "holds no .jsonl")] {
        let refused = folder.safenom(&format!("discover {path}"));
        assert!(refused.code == 2 && refused.err.contains(cause), "{refused:?}");
    }
}

#[test]
fn no_value_is_taken_for_a_name_and_limits_are_marked() {
    let form = |body: &str| search("", body).with("content-type", "application/x-www-form-urlencoded");
    let wide = Value::from_iter((0..300).map(|n| (format!("k{n}"), json!(n))));
    let requests = [
        form(r#"{"card": "secret=1"}"#),
        form("secretAsBase64=="),
        search("?secret", "secret=text").with("cookie", "secret").with("authorization", "Bearer secret"),
        search("", json!({"long": Vec::from_iter(0..1001)})),
        search("", wide),
    ];
    let recorded = record(BAGGAGE, "--discover", requests).read("traces/shop.jsonl");
    assert!(!recorded.contains("secret"), "{recorded}");
    for part in [r#""json /card":"#, r#""json /long/*":{"unrecorded":true}"#, r#""json":{"unrecorded":true}"#]
    {
        assert!(recorded.contains(part), "{part} is not in {recorded}");
    }
    let refused = Finished::of(&mut Folder::with_policy("").proxy(PROXY, "--discover"));
    assert!(refused.code == 2 && refused.err.contains("--record"));
}

/// One request and its reply, as `--discover` writes them. `keys` are those of the reply.
fn line_pair(id: usize, request: &str, keys: &[&str]) -> String {
    let (method, path) = request.split_once(' ').unwrap();
    let request = json!({"method": method, "host": "shop.prod.svc", "path": path});
    let seen =
        Value::from_iter(keys.iter().map(|key| (format!("json /{key}"), json!(format!("#{id:032x}")))));
    let call = json!({"trace": id, "call": "*", "span": "0", "request": request});
    let ret = json!({"trace": id, "ret": "*", "span": "0", "children": 0, "request": request, "seen": seen});
    format!("{call}\n{ret}\n")
}

#[test]
fn paths_are_folded_into_routes_with_good_names() {
    let requests: &[(&str, &[&str])] = &[
        ("GET /api/v2/users/7", &["name"]),
        ("GET /api/v2/users/ann", &["name"]),
        ("GET /api/v2/users/me", &["name"]),
        ("GET /api/v2/users/leaderboard", &["top"]),
        ("DELETE /api/v2/users/ann/orders/3f2b8c1e-77aa-4e0d-9c1b-0a5d6e7f8a9b", &[]),
        ("POST /api/v2/users", &[]),
        ("GET /teams/red", &["size"]),
        ("HEAD /teams/blue", &[]),
        ("GET /account/profile", &[]),
        ("GET /account/billing", &[]),
        ("GET /static/js/app.js", &[]),
        ("GET /files/a.txt", &[]),
        ("GET /files/docs/b.txt", &[]),
        ("GET /files/docs/x/c.pdf", &[]),
        ("GET /v1/status", &[]),
        ("GET /v2/status", &[]),
        ("GET /", &[]),
    ];
    let folder = Folder::with_policy("");
    folder.write(
        "t.jsonl",
        String::from_iter(requests.iter().enumerate().map(|(id, it)| line_pair(id, it.0, it.1))),
    );
    let found = succeeded(folder.safenom("discover t.jsonl")).out;
    let declared: Vec<&str> =
        found.lines().filter_map(|line| line.strip_prefix("api ")?.strip_suffix(r#" on "shop""#)).collect();
    let expected = [
        r#"Root = GET "/""#,
        r#"Billing = GET "/account/billing""#,
        r#"Profile = GET "/account/profile""#,
        r#"CreateUser = POST "/api/v2/users""#,
        r#"Leaderboard = GET "/api/v2/users/leaderboard""#,
        r#"Me = GET "/api/v2/users/me""#,
        r#"GetUser = GET "/api/v2/users/{id}""#,
        r#"DeleteOrder = DELETE "/api/v2/users/{user_id}/orders/{id}""#,
        r#"Files = GET "/files/{*rest}""#,
        r#"Static = GET "/static/{*rest}""#,
        r#"GetTeam = GET "/teams/{id}""#,
        r#"StatusV1 = GET "/v1/status""#,
        r#"StatusV2 = GET "/v2/status""#,
    ];
    assert_eq!(declared, expected);
}

#[test]
fn whatever_paths_and_names_were_recorded_the_file_compiles() {
    let words = [
        "users", "Users", "7", "call", "ok", "status", "%7Bid%7D", "*", "%22%0A", "%FF", "é", "..%2F", ":id",
        "_", "9lives", "a.b", "a~1b", "", "always", "%1B[2J", "#", "policy", "<id>",
    ];
    let (mut random, folder) = (fastrand::Rng::with_seed(16), Folder::with_policy(""));
    let mut lines = String::new();
    for shape in 0..60 {
        let mut word = || words[random.usize(..words.len())];
        let mut request = || json!({"method": "POST", "host": word(), "path": format!("/{}/{}", word(), word()), "grpc": shape % 7 == 0});
        let (outer, inner) = (request(), request());
        let keys = [
            format!("json /{}/{}", word(), word()),
            format!("claim /{}", word()),
            format!("query q{}", shape % 3),
        ];
        for trace in 4 * shape..4 * shape + 4 {
            let seen = Value::from_iter(
                keys.iter().zip(0..).map(|(key, n)| (key.clone(), json!(format!("#{:032x}", 3 * trace + n)))),
            );
            let events = [
                json!({"trace": trace, "call": "*", "span": "0", "request": outer, "seen": seen}),
                json!({"trace": trace, "call": "*", "span": "1", "parent": "0", "request": inner, "seen": seen}),
                json!({"trace": trace, "ret": "*", "span": "1", "children": 0, "request": inner, "seen": seen}),
                json!({"trace": trace, "ret": "*", "span": "0", "children": 1, "request": outer}),
            ];
            lines.extend(events.map(|event| format!("{event}\n")));
        }
    }
    folder.write("t.jsonl", lines);
    let found = succeeded(folder.safenom("discover t.jsonl")).out;
    assert!(found.matches("\npolicy ").count() > 50 && !found.contains('\x1B'), "{found}");
    folder.write("p.snom", found);
    succeeded(folder.safenom("check p.snom"));
}
