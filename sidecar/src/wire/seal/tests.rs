use std::time::Duration;

use base64::Engine;
// Another implementation than the one that seals.
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use policy_lang::{Cell, Class, Observation, Program, Reason, Run, Runs, Side, Slots, Value};

use super::*;
use crate::judge::{Blame, Cause, Execution, Journal, RecordingPlace, Status, Witness};
use crate::metrics::Metrics;
use crate::wire::taken::FromResponse;

const POLICY: &str = r#"
    api A = GET "/a" { call user = header "x-user" }
    api B = GET "/b" { call user = header "x-user" }
    policy p { new u { call A(user = u) (call B(user = u) ret B)* ret A } }"#;
const REQUEST: RequestId = RequestId([7; 12]);

fn catalog(text: &str) -> Catalog {
    Catalog::new(Program::from_text(text).unwrap(), None, &Metrics::new().unwrap()).unwrap()
}

fn keys(digits: &[char]) -> Keys {
    Keys::parse(&digits.iter().map(|digit| digit.to_string().repeat(64) + "\n").collect::<String>()).unwrap()
}

/// One execution that has had `call A(user = "ann")`, and keeps a journal.
fn started(catalog: &Catalog, keys: &Keys) -> State {
    let policy = catalog.current.policies().next().unwrap();
    let mut execution = Execution {
        id: [1; 8],
        progress: crate::judge::Progress { journal: Journal::On(Vec::new()), ..Default::default() },
        ..Execution::start(policy.clone(), keys.sealing.clone())
    };
    let label = policy.get().label(Side::Call, catalog.current.program.apis().named("A").ok()).unwrap();
    let digest = |value: &[u8]| execution.key.digest(&execution.id, value);
    let call = policy.get().examine((label, true), Slots::ALL, |_| Value::borrowed("ann").into(), digest);
    execution.witness = Some(Witness::of(&call.observation, Slots::ALL));
    execution.progress.take(policy.get(), &call).unwrap();
    State { counted: Some(execution.name), executions: [execution].into(), ..State::default() }
}

fn sealed(state: &State, recipient: Recipient, keys: &Keys) -> HeaderMap {
    let mut headers = HeaderMap::new();
    seal(state, (recipient, REQUEST), keys, &mut headers);
    headers
}

fn open(
    headers: &HeaderMap,
    from_loopback: bool,
    catalog: &Catalog,
    keys: &Keys,
) -> Result<Opened, BadState> {
    let mut taken = FromResponse::default();
    taken.take(&mut headers.clone());
    super::open(&taken.sealed, from_loopback, catalog, keys)
}

#[test]
fn no_changed_bit_or_cut_is_accepted() {
    let (catalog, keys) = (catalog(POLICY), keys(&['1']));
    let headers = sealed(&started(&catalog, &keys), Recipient::Callee, &keys);
    assert!(open(&headers, false, &catalog, &keys).is_ok());
    for name in [STATE, STORE] {
        let bytes = BASE64.decode(&headers[&name]).unwrap();
        let flipped = (0..bytes.len() * 8).map(|bit| {
            bytes.iter().zip(0..).map(|(byte, at)| byte ^ (u8::from(at == bit / 8) << (bit % 8))).collect()
        });
        let cut = (0..bytes.len()).map(|len| bytes[..len].to_vec());
        for changed in flipped.chain(cut).chain([[&bytes[..], &[0]].concat()]) {
            let mut headers = headers.clone();
            headers.insert(&name, BASE64.encode(&changed).parse().unwrap());
            assert!(open(&headers, false, &catalog, &keys).is_err(), "{name} {changed:?}");
        }
    }
}

#[test]
fn all_of_a_state_comes_back() {
    let (catalog, keys) = (catalog(POLICY), keys(&['1']));
    let mut state = started(&catalog, &keys);
    let label = state.executions[0].policy.as_ref().unwrap().get().numbered_label(3).unwrap();
    let cells = [Cell::Absent, Cell::Unreadable, Cell::Present(Class(300), None)].into_iter().collect();
    state.executions[0].progress.journal.push(&Observation { label, ok: false, cells }.into());
    state.executions[0].progress.doubt = Some(Cause::LateCalls);
    state.strays.push(state.executions[0].name);
    state.blame =
        Some(Box::new(Blame { policy: "other".into(), reason: Reason::NotFresh, execution: [2; 8] }));
    state.recording = Some(Box::new(RecordingPlace {
        before_return: Default::default(),
        trace: [3; 8],
        key: [4; 4],
        sampled: true,
        span: [5; 8],
        children: 999,
        lost: true,
    }));

    let headers = sealed(&state, Recipient::Egress, &keys);
    assert_eq!(headers[STATE].len() + headers[STORE].len(), sealed_len(&state, Recipient::Egress));
    let opened = open(&headers, false, &catalog, &keys).unwrap();
    assert_eq!((opened.recipient, opened.request), (Recipient::Egress, REQUEST));
    let facts = |state: &State| {
        let execution = state.executions[0].clone();
        let own = (
            execution.id,
            execution.progress.status,
            execution.progress.journal,
            execution.witness,
            execution.progress.doubt,
            execution.progress.moved,
            execution.refused,
        );
        (own, state.counted, state.strays.clone(), state.blame.clone(), state.recording.clone())
    };
    assert_eq!(facts(&opened.state), facts(&state));
}

#[test]
fn an_egress_gets_values_back_only_if_they_may_have_changed() {
    let (catalog, keys) = (catalog(POLICY), keys(&['1']));
    let mut own = started(&catalog, &keys);
    let (before, unmoved) =
        (own.executions[0].progress.status.clone(), own.for_call(|it| it.progress.for_call()));
    assert!(sealed(&own, Recipient::Egress, &keys).contains_key(STORE));
    assert!(sealed(&unmoved, Recipient::ThreadingService, &keys).contains_key(STORE));

    let headers = sealed(&unmoved, Recipient::Egress, &keys);
    assert!(!headers.contains_key(STORE));
    own.absorb(open(&headers, false, &catalog, &keys).unwrap().state);
    assert_eq!(own.executions[0].progress.status, before);
}

#[test]
fn one_policy_takes_at_most_128_bytes_and_24_a_value() {
    let (catalog, keys) =
        (catalog(&POLICY.replace("policy p", &format!("policy {}", "p".repeat(128)))), keys(&['1']));
    let mut state = started(&catalog, &keys);
    state.executions[0].witness = Some(Witness { label: u16::MAX, slots: Slots::ALL, cells: 0 });
    let headers = sealed(&state, Recipient::Callee, &keys);
    // Five more bytes for the largest state numbers and the longest store.
    assert!(text_len(BASE64.decode(&headers[STATE]).unwrap().len() + 5) <= 128 && headers[STORE].len() <= 24);

    (state.executions[0].progress.status, state.executions[0].witness) = (Status::Violated, None);
    state.refuse(&Blame { policy: "p".repeat(128), reason: Reason::NotEqual, execution: [1; 8] });
    let headers = sealed(&state, Recipient::Egress, &keys);
    assert!(headers[STATE].len() <= 128 && !headers.contains_key(STORE));
    assert_eq!(open(&headers, false, &catalog, &keys).unwrap().state.blame, state.blame);
}

#[test]
fn a_request_takes_only_fresh_state_that_was_meant_for_one() {
    let (catalog, keys) = (catalog(POLICY), keys(&['1']));
    let refusal = |recipient, minutes: i64| {
        let opened = open(&sealed(&State::default(), recipient, &keys), false, &catalog, &keys).unwrap();
        let now = SystemTime::UNIX_EPOCH
            + Duration::from_secs(u64::from(seconds(SystemTime::now())).saturating_add_signed(60 * minutes));
        opened.on_request(now).err()
    };
    assert_eq!(
        [-600, 9, 11].map(|minutes| refusal(Recipient::Callee, minutes)),
        [None, None, Some(BadState::Expired)]
    );
    assert_eq!([59, 61].map(|minutes| refusal(Recipient::Service, minutes)), [None, Some(BadState::Expired)]);
    assert_eq!(refusal(Recipient::Egress, 0), Some(BadState::Misplaced));
}

#[test]
fn keys_decide_who_is_believed() {
    let catalog = catalog(POLICY);
    let result = |sealer: &Keys, opener: &Keys, from_loopback| {
        let opened = open(
            &sealed(&started(&catalog, sealer), Recipient::Callee, sealer),
            from_loopback,
            &catalog,
            opener,
        );
        opened.map(|opened| {
            opened.state.executions[0].runs().and_then(Runs::only).map(Run::values).map(Iterator::count)
        })
    };
    assert_eq!(result(&keys(&['1']), &keys(&['2', '1']), false), Ok(Some(1)));
    assert_eq!(result(&keys(&['1']), &keys(&['2']), true), Err(BadState::UnknownKey));
    assert_eq!(result(&Keys::public(), &keys(&['2']), true), Err(BadState::UnknownKey));
    assert_eq!(result(&Keys::public(), &Keys::public(), true), Ok(Some(1)));
    assert_eq!(result(&Keys::public(), &Keys::public(), false), Err(BadState::Remote));
}

#[test]
fn an_unknown_version_passes_only_when_authentic() {
    let (catalog, mut headers) = (catalog(POLICY), HeaderMap::new());
    seal_raw(
        &[&[VERSION + 1, 0][..], &REQUEST.0, &[0xFF; 4], b"anything"].concat(),
        b"more",
        &keys(&['1']),
        &mut headers,
    );
    let opened = open(&headers, false, &catalog, &keys(&['1'])).unwrap();
    assert!(opened.state.foreign && opened.request == REQUEST);
    headers.insert(STORE, BASE64.encode("less").parse().unwrap());
    assert_eq!(open(&headers, false, &catalog, &keys(&['1'])).err(), Some(BadState::Forged));

    let mut own = started(&catalog, &keys(&['1']));
    own.absorb(opened.state);
    assert_eq!(own.executions[0].progress.status, Status::Unchecked);
}

/// Each `state.txt` is what a callee got after `call SaveCard(user = "ann", card = "4111")` and `call Seal`.
#[test]
fn the_state_of_every_release_opens_and_goes_on() {
    for release in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/releases")).unwrap() {
        let read = |name| std::fs::read_to_string(release.as_ref().unwrap().path().join(name)).unwrap();
        let (catalog, keys, text) =
            (catalog(&read("policy.snom")), Keys::parse(&read("test.key")).unwrap(), read("state.txt"));
        let lines = text.lines().map(|line| line.split_once(": ").unwrap());
        let headers = lines.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
        let opened = open(&headers, false, &catalog, &keys).unwrap();
        assert!(opened.recipient == Recipient::Callee && opened.state.recording.is_some());
        for (sealed, expected) in [("v1:9f3a", None), ("4111", Some(Reason::NotFresh))] {
            let mut execution = opened.state.executions[0].clone();
            let policy = execution.policy.clone().unwrap();
            let label =
                policy.get().label(Side::Ret, catalog.current.program.apis().named("Seal").ok()).unwrap();
            let digest = |value: &[u8]| execution.key.digest(&execution.id, value);
            let ret =
                policy.get().examine((label, true), Slots::ALL, |_| Value::borrowed(sealed).into(), digest);
            assert_eq!(execution.progress.take(policy.get(), &ret).err().map(|fault| fault.reason), expected);
        }
    }
}

#[test]
fn no_state_goes_into_the_header_table_of_http2() {
    let (catalog, keys, mut headers) = (catalog(POLICY), keys(&['a']), HeaderMap::new());
    seal(&started(&catalog, &keys), (Recipient::Callee, RequestId::default()), &keys, &mut headers);
    assert_eq!(Vec::from_iter(headers.values().map(|value| value.is_sensitive())), [true; 2]);
}
