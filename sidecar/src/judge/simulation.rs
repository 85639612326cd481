//! Runs random call trees through the judge, and checks its two laws against what really happened.
//!
//! A callee's work depends only on the state that it is sent. So it is played at once, and chance decides when,
//! and whether, its caller hears of it. That gives every order that a service can see.

mod truth;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use policy_lang::{Evidence, Program, Side};

use self::truth::{Happening, Truth};
use super::*;
use crate::catalog::{Catalog, PolicyRef};
use crate::metrics::Metrics;
use crate::net::Direction;
use crate::wire::keys::Keys;
use crate::wire::seal::{self, Recipient};
use crate::wire::taken::FromResponse;
use crate::wire::{RequestId, size};

const APIS: &str = r#"
api Root = GET "/root" { call v = header "v" ret v = header "v" }
api A = GET "/a" { call v = header "v" ret v = header "v" }
api B = GET "/b" { call v = header "v" ret v = header "v" }
api Unseen = GET "/unseen"
"#;
const POLICIES: [&str; 10] = [
    "{ new u { call Root(v = u) (call A(v = u) | ret A | call B | ret B)* ret Root } }",
    "{ new u { call Root(v = u) (call A (call B(v = u) ret B)* ret A)* ret Root } }",
    "{ call Root (call A ret A)? (call B ret B)? ret Root }",
    "{ call Root call A call B ret B ret A ret Root }",
    "{ call Root call A ret A(ok = true) (call B ret B)* ret Root }",
    "abortable { call Root call A ret A(ok = true) (call B ret B)* ret Root }",
    "{ new x { call Root call A ret A(v = x) (call B(v = x) ret B)* ret Root } }",
    "{ call Root (new x { call A(v = x) (call B(v = x) ret B)* ret A })* ret Root }",
    "{ call Root (call A (call B ret B)? ret A)+ (call B(v = \"ann\") ret B)? ret Root }",
    "{ call Root (call A (call B ret B){2} ret A | call B ret B call B ret B)* ret Root }",
];
const GONE: u16 = 499;

/// Notes what the sidecars find. It blocks nothing, so that what happens does not depend on them.
#[derive(Default)]
struct Findings {
    violations: Cell<usize>,
    verdicts: RefCell<Vec<Verdict>>,
}

impl Reporter for Findings {
    fn blocks(&self, _: Option<&PolicyRef>) -> bool {
        false
    }

    fn violation(&self, _: &Violation, _: bool) {
        self.violations.set(self.violations.get() + 1);
    }

    fn verdict(&self, _: &Execution, verdict: Verdict) {
        self.verdicts.borrow_mut().push(verdict);
    }

    fn step(&self, _: &Execution, _: &Evidence) {}
}

struct World<'w> {
    catalog: &'w Catalog,
    keys: Keys,
    random: Rng,
    findings: Findings,
    truth: Truth<'w>,
}

/// What a service has done for one request.
struct Work {
    /// Its calls and theirs, in the order in which they began.
    events: Vec<Happening>,
    ret: Happening,
    /// If its head left early: the events until then, and the state on it.
    head: Option<(Vec<Happening>, Option<State>)>,
    state: Option<State>,
}

/// A call that a service has begun.
struct Begun {
    id: Option<CallId>,
    call: Happening,
    work: Work,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Open,
    HeadRead,
    Ended,
}

impl Begun {
    fn around(&self, inner: &[Happening]) -> Vec<Happening> {
        [&[self.call], inner, &[self.work.ret]].concat()
    }

    /// What a call that begins now comes after, as far as its service knows.
    fn known(&self) -> Vec<Happening> {
        match (self.stage, &self.work.head) {
            (Stage::Open, _) => Vec::new(),
            (Stage::HeadRead, Some((until_head, _))) => self.around(until_head),
            _ => self.around(&self.work.events),
        }
    }
}

impl World<'_> {
    fn one_in(&mut self, chances: usize) -> bool {
        self.random.usize(..chances) == 0
    }

    fn happening(&mut self, side: Side, api: &'static str) -> Happening {
        let status = if side == Side::Ret && self.one_in(10) { 500 } else { 200 };
        Happening { side, api, status, value: if self.one_in(8) { "bob" } else { "ann" } }
    }

    fn carry(&self, state: &State, recipient: Recipient) -> State {
        let (mut state, mut headers, mut taken) =
            (state.clone(), http::HeaderMap::new(), FromResponse::default());
        size::fit_quietly(&mut state, recipient, 8 << 10);
        seal::seal(&state, (recipient, RequestId::default()), &self.keys, &mut headers);
        taken.take(&mut headers);
        seal::open(&taken.sealed, true, self.catalog, &self.keys).unwrap().state
    }

    fn admit(&self, checked: &mut Checked, call: Happening, direction: Direction) {
        let rules = &self.catalog.current;
        let found = rules.program.apis().recognise("GET", &[], &format!("/{}", call.api));
        let mut admission =
            Admission::new(&mut checked.state, &Subject { rules: Arc::clone(rules), found }, |_| found);
        admission.waits_for_body(&checked.state, &call);
        admission.step(checked, &call, (&self.keys.sealing, direction), &self.findings);
        checked.state.counted = (direction == Direction::Egress).then(|| rules.api(found).name);
    }

    /// `state` is `None` for a service that has no sidecar, or gets no state. `before` ends with `call`.
    fn serve(&mut self, call: Happening, state: Option<State>, before: &[Happening], depth: usize) -> Work {
        self.truth.check_view(before);
        let mut served = state.map(|state| {
            let mut checked = Checked::new(State { has_sequel: false, ..state });
            self.admit(&mut checked, call, Direction::Ingress);
            Served::new(checked)
        });
        let (ret, mut calls, mut head) = (self.happening(Side::Ret, call.api), Vec::<Begun>::new(), None);
        let known = |calls: &[Begun]| Vec::from_iter(calls.iter().flat_map(Begun::known));
        for _ in 0..self.random.usize(..=[3, 2, 0][depth]) {
            if head.is_none() && depth > 0 && self.one_in(6) {
                let state = served
                    .as_ref()
                    .map(|served| self.carry(&served.state_at_head(&ret, true), Recipient::Egress));
                head = Some((Vec::from_iter(calls.iter().flat_map(|it| it.around(&it.work.events))), state));
            }
            // A retry repeats the call that has just failed.
            let failed =
                calls.last().filter(|last| last.stage == Stage::Ended && last.work.ret.status != 200);
            let apis: &[_] = if depth == 0 {
                &["A", "A", "A", "B", "B", "Unseen"]
            } else {
                &["B", "B", "B", "B", "A", "Unseen"]
            };
            let api = apis[self.random.usize(..apis.len())];
            let next = failed.map_or_else(|| self.happening(Side::Call, api), |failed| failed.call);
            calls.push(self.begin(served.as_mut(), next, &[before, &known(&calls)].concat(), depth));
            for _ in 0..if self.one_in(4) { 0 } else { 2 } {
                self.hear_of_some(served.as_mut(), &mut calls, before);
            }
        }
        for _ in 0..if self.one_in(8) { 0 } else { 2 } {
            self.hear_of_some(served.as_mut(), &mut calls, before);
        }
        let ending = if depth == 0 && self.one_in(20) { Ending::CallerGone } else { Ending::Awaited };
        let state = served.map(|mut served| {
            self.carry(&served.answer(&ret, ending, &self.findings).state, Recipient::Egress)
        });
        Work { events: calls.iter().flat_map(|it| it.around(&it.work.events)).collect(), ret, head, state }
    }

    fn begin(
        &mut self,
        served: Option<&mut Served>,
        call: Happening,
        before: &[Happening],
        depth: usize,
    ) -> Begun {
        let before = [before, &[call]].concat();
        let Some(served) = served else {
            return Begun {
                id: None,
                call,
                work: self.serve(call, None, &before, depth + 1),
                stage: Stage::Ended,
            };
        };
        if self.one_in(20) {
            let work = self.serve(call, None, &before, depth + 1);
            if work.events.iter().chain([&call]).any(|event| event.api != "Unseen") {
                served.lose_calls(Cause::OrphanCall, |_| true, &self.findings);
            }
            return Begun { id: None, call, work, stage: Stage::Ended };
        }
        let id = served.begin_call(GONE).unwrap();
        served.check_call(id, |checked| self.admit(checked, call, Direction::Egress));
        // Only a callee that makes no calls may be left out of the mesh.
        let callee = if self.one_in(3) { Callee::Unknown } else { Callee::Meshed };
        let sent = self.carry(served.send_call(id, callee).unwrap(), Recipient::Callee);
        let sent = Some(sent).filter(|_| !self.one_in(8));
        let work = self.serve(call, sent, &before, if callee == Callee::Meshed { depth + 1 } else { 2 });
        Begun { id: Some(id), call, work, stage: Stage::Open }
    }

    fn hear_of_some(&mut self, served: Option<&mut Served>, calls: &mut [Begun], before: &[Happening]) {
        let Some(served) = served else { return };
        let mut order: Vec<usize> = (0..calls.len()).collect();
        self.random.shuffle(&mut order);
        for place in order {
            if !self.one_in(6) {
                self.hear_of(served, &mut calls[place]);
                self.truth
                    .check_view(&[before, &Vec::from_iter(calls.iter().flat_map(Begun::known))].concat());
            }
        }
    }

    fn hear_of(&mut self, served: &mut Served, begun: &mut Begun) {
        let (Some(id), work) = (begun.id, &mut begun.work) else { return };
        let (fails, findings) = (self.random.usize(..10) == 0, &self.findings);
        let returned = |state: &Option<State>| state.clone().map_or(Returned::Nothing, Returned::State);
        begun.stage = match (begun.stage, &work.head) {
            (Stage::Ended, _) => Stage::Ended,
            (Stage::Open, _) if fails => {
                work.ret = Happening { status: GONE, ..work.ret };
                served.give_up_call(id, findings);
                Stage::Ended
            }
            (Stage::Open, Some((_, state))) => {
                served.take_back(id, returned(state));
                served.end_call_at_head(id, &work.ret, findings);
                Stage::HeadRead
            }
            (Stage::Open, None) => {
                served.take_back(id, returned(&work.state));
                served.end_call(id, &work.ret, findings);
                Stage::Ended
            }
            (Stage::HeadRead, _) => {
                served.end_reply(
                    id,
                    if fails { ReplyEnd::Broken } else { ReplyEnd::Whole(work.state.clone()) },
                    findings,
                );
                Stage::Ended
            }
        };
    }
}

#[test]
fn satisfied_only_if_the_truth_conforms_and_a_violation_only_if_it_does_not() {
    let mut seen = BTreeMap::new();
    for policy in POLICIES {
        let program = Program::from_text(&format!("{APIS} policy p {policy}")).unwrap();
        let catalog = Catalog::new(program, None, &Metrics::new().unwrap()).unwrap();
        for seed in 0..800 {
            let (truth, findings) = (Truth::new(&catalog.current.program), Findings::default());
            let mut world = World {
                catalog: &catalog,
                keys: Keys::public(),
                random: Rng::with_seed(seed),
                findings,
                truth,
            };
            let call = world.happening(Side::Call, "Root");
            let work = world.serve(call, Some(State::default()), &[call], 0);
            let trace = [&[call], &work.events[..], &[work.ret]].concat();
            let (conforms, verdicts) = (world.truth.conforms(&trace), world.findings.verdicts.take());
            let case = format!("seed {seed} of {policy}: {verdicts:?} for {trace:?}");
            let [verdict] = verdicts[..] else { panic!("{case}") };
            assert!(
                conforms || !matches!(verdict, Verdict::Satisfied | Verdict::Aborted),
                "missed at {case}"
            );
            let is_violated = world.findings.violations.get() > 0;
            assert!(!is_violated || !conforms || world.truth.had_violating_view, "refused at {case}");
            *seen
                .entry(if let Verdict::Unverifiable(cause) = verdict {
                    cause.as_str()
                } else {
                    verdict.as_str()
                })
                .or_insert(0) += 1;
        }
    }
    let wanted = [
        "satisfied",
        "violated",
        "aborted",
        "cancelled",
        "orphan_call",
        "no_state",
        "call_failed",
        "call_in_flight",
        "late_calls",
    ];
    assert!(wanted.iter().all(|outcome| seen.get(outcome) > Some(&10)), "{seen:?}");
}
