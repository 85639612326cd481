//! Learns each example from 200 of its traces, and measures the result on unseen ones.

use fastrand::Rng;
use serde_json::{Value, json};

use crate::support::process::{Folder, repository};

/// Conforming traffic. `[n-m …]` repeats a part, a word with `*` gets a new value in each pass through the
/// innermost such part, any other word one for each trace, and a value in quotes is constant.
const TRAFFIC: &[(&str, &str)] = &[
    ("paper/mfa", "+SignIn:password=p [2-2 +Challenge:code=c* -Challenge:code=c* ] -SignIn"),
    ("paper/eu_data", "+Admit:region='EU' [0-3 +StorePatient:region='EU' -StorePatient ] -Admit"),
    ("paper/ci_cd", "+Build:id=b [0-2 +Lint -Lint ] +MakeImage:tag=b -MakeImage [0-1 +Lint -Lint ] -Build"),
    (
        "paper/key_handshake",
        "+Handshake +MakeKeys -MakeKeys:public=a:private=b +GiveClient:key=a -GiveClient +GiveServer:key=b -GiveServer -Handshake",
    ),
    ("paper/pin", "+Enrol [0-4 +IssuePin +GeneratePin -GeneratePin:pin=p* -IssuePin:pin=p* ] -Enrol"),
    (
        "paper/trace_id",
        "+Visit [1-3 +Lab:trace=t [0-2 +Pharmacy:trace=t -Pharmacy ] -Lab [0-1 +Pharmacy:trace=t -Pharmacy ] ] -Visit",
    ),
    (
        "paper/encryption",
        "+SaveRecord:data=p +Encrypt:data=p -Encrypt:data=c +StoreBlob:data=c -StoreBlob -SaveRecord",
    ),
    ("cookbook/own_rows", "+Statements:user=u [0-5 +Rows:owner=u -Rows ] -Statements"),
    (
        "cookbook/tenant_isolation",
        "+Workspace:tenant=t [0-2 +FindDocuments:tenant=t [0-2 +FetchFile:tenant=t -FetchFile ] -FindDocuments ] [0-2 +FetchFile:tenant=t -FetchFile ] -Workspace",
    ),
    (
        "cookbook/authorise_first",
        "+DeleteProject:user=u:project=p +Authorise:user=u:project=p -Authorise:allowed='true' [1-1 +Erase:project=p -Erase ] -DeleteProject",
    ),
    (
        "cookbook/charge_as_quoted",
        "+Checkout:cart=c +Quote:cart=c -Quote:total=t +Charge:amount=t -Charge -Checkout",
    ),
    (
        "cookbook/at_most_once",
        "+Refund [0-2 +PayOut:key=k -PayOut:status='503' ] +PayOut:key=k -PayOut -Refund",
    ),
    (
        "cookbook/secret_not_logged",
        "+ChangePassword:password=p [0-3 +LogEvent:message=m*:detail=d* -LogEvent ] -ChangePassword",
    ),
];

fn generate(words: &[&str], rng: &mut Rng, (trace, pass): (u64, u64), events: &mut Vec<Value>) {
    let Some((word, mut rest)) = words.split_first() else { return };
    if let Some((least, most)) = word.strip_prefix('[').and_then(|range| range.split_once('-')) {
        let mut depth = 1;
        let closes =
            |word: &&str| (depth += i32::from(word.starts_with('[')) - i32::from(*word == "]"), depth == 0).1;
        let (inner, after) = rest.split_at(rest.iter().position(closes).unwrap());
        for _ in 0..rng.u8(least.parse::<u8>().unwrap()..=most.parse().unwrap()) {
            let pass = rng.u64(..);
            generate(inner, rng, (trace, pass), events);
        }
        rest = &after[1..];
    } else {
        let mut parts = word[1..].split(':');
        let mut event = json!({"trace": trace, if word.starts_with('+') { "call" } else { "ret" }: parts.next(), "fields": {}});
        for (field, value) in parts.map(|part| part.split_once('=').unwrap()) {
            let own = format!("{value}{}", if value.ends_with('*') { pass } else { trace });
            event["fields"][field] =
                json!(if value.starts_with('\'') { value.trim_matches('\'') } else { &own });
        }
        events.push(event);
    }
    generate(rest, rng, (trace, pass), events);
}

fn traces(traffic: &str, seeds: std::ops::Range<u64>) -> Vec<Vec<Value>> {
    let each = seeds.map(|seed| {
        let mut events = Vec::new();
        generate(&traffic.split(' ').collect::<Vec<_>>(), &mut Rng::with_seed(seed), (seed, 0), &mut events);
        events
    });
    each.collect()
}

fn save(folder: &Folder, name: &str, traces: &[Vec<Value>]) {
    folder.write(name, traces.iter().flatten().map(|event| format!("{event}\n")).collect::<String>());
}

fn violates(folder: &Folder, policies: &str, file: &str) -> Vec<bool> {
    folder
        .safenom(&format!("replay {policies} {file} --format json"))
        .json_lines()
        .iter()
        .map(|line| line["violations"] != json!([]))
        .collect()
}

#[test]
fn learned_policies_accept_unseen_traces_and_catch_swapped_values() {
    let (mut caught_in_all, mut harmful_in_all) = (0, 0);
    for (example, traffic) in TRAFFIC {
        let written = std::fs::read_to_string(repository(&format!("examples/{example}.snom"))).unwrap();
        let folder = Folder::with_policy(&written);
        folder.write("apis.snom", written.split("\npolicy ").next().unwrap());
        save(&folder, "seen.jsonl", &traces(traffic, 0..200));
        let learned = folder.safenom("learn --policy apis.snom seen.jsonl");
        assert!(
            learned.code == 0 && learned.out.contains(" log ") && !learned.out.contains("any*"),
            "{learned:?}"
        );
        folder.write("learned.snom", &learned.out);

        let mut unseen = traces(traffic, 1000..1500);
        save(&folder, "unseen.jsonl", &unseen);
        // One value is swapped for the one that another trace has in the same field.
        let mut rng = Rng::with_seed(1);
        for events in &mut unseen {
            let fields =
                events.iter_mut().flat_map(|event| event["fields"].as_object_mut().unwrap().iter_mut());
            let values: Vec<&mut Value> =
                fields.filter(|(name, _)| *name != "status").map(|(_, value)| value).collect();
            rng.choice(values)
                .into_iter()
                .for_each(|value| *value = json!(format!("{}0", value.as_str().unwrap())));
        }
        save(&folder, "swapped.jsonl", &unseen);

        let (truth, guess) = ("--policy p.snom", "--policy apis.snom --policy learned.snom");
        assert_eq!(
            [violates(&folder, truth, "unseen.jsonl"), violates(&folder, guess, "seen.jsonl")],
            [vec![false; 500], vec![false; 200]]
        );
        let accepted = violates(&folder, guess, "unseen.jsonl").iter().filter(|violates| !**violates).count();
        let (harmful, flagged) =
            (violates(&folder, truth, "swapped.jsonl"), violates(&folder, guess, "swapped.jsonl"));
        let caught = harmful.iter().zip(&flagged).filter(|(harmful, flagged)| **harmful && **flagged).count();
        let harmful = harmful.iter().filter(|harmful| **harmful).count();
        std::io::Write::write_all(
            &mut std::io::stderr(),
            format!("{example}: accepts {accepted}/500, catches {caught}/{harmful}\n").as_bytes(),
        )
        .unwrap();
        assert!(accepted >= 495, "{}", learned.out);
        (caught_in_all, harmful_in_all) = (caught_in_all + caught, harmful_in_all + harmful);
    }
    assert!(caught_in_all * 100 >= harmful_in_all * 95, "{caught_in_all} of {harmful_in_all}");
}

#[test]
fn a_learned_policy_reads_as_one_would_write_it() {
    let folder = Folder::with_policy(
        r#"api Top = GET "/" { call user = header "u" } api Unused = GET "/u"
        api Get = GET "/g" { call user = header "u" ret row = json "r" } api Put = GET "/p" { call row = json "r" } api Log = GET "/l""#,
    );
    save(
        &folder,
        "t.jsonl",
        &traces("+Top:user=u [1-3 +Get:user=u -Get:row=r* +Put:row=r* -Put ] [0-1 +Log -Log ] -Top", 0..20),
    );
    let expected = "# Learned from 20 traces of Top.
policy top log abortable over Unused {
  # user: call Top.user, call Get.user agree in 20 traces.
  let user {
    call Top(user = user)
    (
      # row: ret Get.row, call Put.row agree in 20 traces.
      let row {
        call Get(user = user) ret Get(row = row)
        call Put(row = row) ret Put
      }
    )+
    (call Log ret Log)?
    ret Top
  }
}
";
    assert_eq!(folder.safenom("learn --policy p.snom t.jsonl").out, expected);
}

#[test]
fn whatever_the_traces_do_the_policies_compile_and_accept_them() {
    let apis = ["A", "B", "C", "D"];
    let folder = Folder::with_policy(
        &apis
            .map(|api| {
                format!("api {api} = GET \"/{api}\" {{ call v = header \"v\" ret v = header \"v\" }}\n")
            })
            .concat(),
    );
    for seed in 0..25 {
        let (mut rng, mut events, mut open) = (Rng::with_seed(seed), Vec::new(), Vec::new());
        while events.len() < 20 + 30 * seed as usize || !open.is_empty() {
            let fields = json!({"v": rng.u8(..=seed as u8 % 3)});
            if open.is_empty() || (open.len() <= seed as usize % 5 && rng.bool()) {
                open.push(apis[rng.usize(..4)]);
                events.push(json!({"call": open.last(), "fields": fields}));
            } else {
                events.push(json!({"ret": open.pop(), "fields": if rng.u8(..8) == 0 { json!({"ok": false}) } else { fields }}));
            }
        }
        save(&folder, "t.jsonl", &[events]);
        let learned = folder.safenom("learn --policy p.snom t.jsonl");
        assert!(learned.out.contains("policy ") && !learned.out.contains("any*"), "seed {seed}: {learned:?}");
        folder.write("learned.snom", learned.out);
        assert_eq!(
            violates(&folder, "--policy p.snom --policy learned.snom", "t.jsonl"),
            [false],
            "seed {seed}"
        );
    }
}
