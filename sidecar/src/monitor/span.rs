//! Gives each counted request its place in a recorded call tree, and writes its two events.
//!
//! Every sidecar keeps the places up, so that a tree which passes one that does not record shows a gap.
//! Bodies are copied as they flow, since recording must never make a message wait.

use std::sync::Arc;

use http::{HeaderMap, Method, Request};
use parking_lot::Mutex;
use policy_lang::{Content, Side};
use serde_json::json;

use super::checkpoint::Checkpoint;
use super::discovery::{self, HandleIn};
use super::entry::{Discovered, Entry, Keys};
use super::reading::{HttpMessage, Parsed};
use crate::extract::Head;
use crate::extract::capture::Captured;
use crate::extract::observed::{WeakContext, Writer};
use crate::extract::recorded::RecordedFields;
use crate::extract::seen::Seen;
use crate::judge::{Admission, Checked, ExecutionId, Message, RecordingPlace, State};
use crate::net::answer::is_grpc;
use crate::net::{Body, Direction};
use crate::wire::seal::Recipient;

/// One request of a tree.
pub struct Span {
    own: RecordingPlace,
    /// The caller's place, with this call counted.
    outer: Option<Box<RecordingPlace>>,
    /// `None` when this sidecar writes nothing of it, and once an event is out of its hands.
    call: Option<Arc<Mutex<Entry>>>,
    ret: Option<Arc<Mutex<Entry>>>,
}

/// What is known of a call besides its message.
struct Circumstances {
    /// The ids that log lines may name it by.
    executions: Vec<ExecutionId>,
    /// How many calls back each sibling is that was in flight when it began.
    beside: Vec<u64>,
    after_refusal: bool,
    /// The names of the APIs that it could be, if that cannot be told.
    undecided: Vec<String>,
    numbers: Vec<Vec<u8>>,
    context: Option<WeakContext>,
}

/// A return whose line is written when this is dropped, since the callee's late calls may yet change it.
pub struct RecordedReturn(Arc<Mutex<Entry>>);

impl RecordedReturn {
    /// `place` is the call's own, as the sequel gives it.
    pub fn amend(self, place: Option<&RecordingPlace>) {
        let keys = &mut self.0.lock().keys;
        keys.extend(place.map(|place| ("children".to_owned(), json!(place.children))));
        keys.extend(place.is_none_or(|place| place.lost).then(|| ("lost".to_owned(), json!(true))));
    }
}

impl Checkpoint {
    /// Steps the executions by a request's call, and records it. See [`Circumstances`] for `beside`.
    pub fn check_call(
        &self,
        checked: &mut Checked,
        admission: Admission,
        (request, body): (&mut Request<Body>, Option<&Parsed>),
        beside: Vec<u64>,
    ) -> Option<Box<Span>> {
        let mut span = Span::new(self, &checked.state, request, admission.was_counted);
        let (after_refusal, message) = (checked.state.blame.is_some(), HttpMessage::call(request, body));
        let numbers = if span.is_some() { checked.state.numbers() } else { Vec::new() };
        let strays =
            admission.step(checked, &message, (&self.monitor.keys.load().sealing, self.direction), self);
        if let Some(span) = &mut span {
            let executions = checked.started().chain(strays).collect();
            let undecided = self
                .undecided
                .iter()
                .map(|&api| self.subject.rules.program.apis()[api].name().into())
                .collect();
            let context = request.extensions().get::<WeakContext>().cloned();
            span.enter(
                &mut checked.state,
                &message,
                Circumstances { executions, beside, after_refusal, undecided, numbers, context },
            );
            let may_be_grpc = self.subject.is_grpc() || (self.subject.found.is_none() && self.is_grpc());
            let mut body = std::mem::take(request.body_mut());
            let head = Head::Call { uri: request.uri(), headers: request.headers() };
            span.watch(head, &mut body, may_be_grpc && is_grpc(request.headers()));
            *request.body_mut() = body;
        }
        if !checked.uploads.is_empty() {
            self.check_arrived_messages(checked, request);
        }
        if checked.refusal.is_none() {
            checked.refusal = self.fit(&mut checked.state, Recipient::Callee);
        }
        if let Some(blame) = &checked.refusal {
            checked.state.refuse(blame);
        }
        span
    }
}

impl Span {
    /// `None` when the request has no place, or has got it from the caller's sidecar.
    fn new(
        checkpoint: &Checkpoint,
        state: &State,
        request: &Request<Body>,
        was_counted: bool,
    ) -> Option<Box<Span>> {
        let (monitor, recorder) = (&checkpoint.monitor, checkpoint.monitor.recorder.get());
        let recorder = recorder.as_ref();
        let subject = &checkpoint.subject;
        let (trace, key, sampled) = match (&state.recording, recorder) {
            (Some(place), _) if place.sampled && !was_counted => (place.trace, place.key, true),
            (None, Some(recorder)) if starts_tree(checkpoint, request, was_counted) => {
                (rand::random(), monitor.keys.load().sealing.id, recorder.samples())
            }
            _ => return None,
        };
        let own = RecordingPlace {
            trace,
            key,
            sampled,
            span: rand::random(),
            children: 0,
            lost: false,
            before_return: Default::default(),
        };
        let key = recorder.filter(|_| sampled).and_then(|_| monitor.keys.load().find(key).cloned());
        let catalog = monitor.catalog.load();
        let service = catalog.local.services.first().map(String::as_str);
        let entry = |side: Side| {
            let (monitor, rules, found, key) =
                (monitor.clone(), subject.rules.clone(), subject.found, key.clone()?);
            let named = [
                ("trace".into(), hex::encode(trace)),
                (side.to_string(), rules.api_name(found).into()),
                ("span".into(), hex::encode(own.span)),
            ];
            let mut keys: Keys = named.into_iter().map(|(key, text)| (key, text.into())).collect();
            if side == Side::Call {
                let egress = checkpoint.direction == Direction::Egress;
                let handle_in = request.extensions().get().map(|HandleIn(headers)| headers.clone());
                let handle_in = handle_in.filter(|_| egress).unwrap_or_default();
                keys.insert(
                    "by".into(),
                    json!(Writer { service: service.map(String::from), egress, handle_in }),
                );
            }
            let discovered = recorder?.discovery.clone().map(|discovery| Discovered {
                discovery,
                target: discovery::target(request, checkpoint.direction, service),
                seen: Keys::new(),
            });
            Some(Arc::new(Mutex::new(Entry {
                monitor,
                recorder: recorder?.clone(),
                rules,
                found,
                side,
                key,
                salt: trace,
                keys,
                fields: RecordedFields::default(),
                ordered: Vec::new(),
                numbers: Vec::new(),
                is_dropped: false,
                discovered,
            })))
        };
        Some(Box::new(Span { call: entry(Side::Call), ret: entry(Side::Ret), own, outer: None }))
    }

    /// Takes the call's place in `state`.
    #[cold]
    fn enter(&mut self, state: &mut State, head: &dyn Message, facts: Circumstances) {
        self.outer = state.recording.replace(Box::new(self.own.clone()));
        let place = self.outer.as_mut().map(|outer| {
            outer.children = outer.children.saturating_add(1);
            (hex::encode(outer.span), outer.children - 1)
        });
        let Some(call) = &self.call else { return };
        let executions: Vec<String> = facts.executions.iter().map(hex::encode).collect();
        call.lock().numbers = facts.numbers;
        call.lock().add_head(
            Some(head),
            [
                ("parent", place.as_ref().map(|(parent, _)| json!(parent))),
                ("seq", place.map(|(_, seq)| json!(seq))),
                ("beside", (!facts.beside.is_empty()).then(|| json!(facts.beside))),
                ("executions", (!executions.is_empty()).then(|| json!(executions))),
                ("after_refusal", facts.after_refusal.then_some(json!(true))),
                ("undecided", (!facts.undecided.is_empty()).then(|| json!(facts.undecided))),
                ("context", facts.context.map(|context| json!(context))),
            ],
        );
    }

    /// The caller's place, with this call counted.
    pub fn outer_place(&self) -> Option<Box<RecordingPlace>> {
        self.outer.clone()
    }

    pub fn watch_reply(&mut self, headers: &HeaderMap, body: &mut Body, is_grpc: bool) {
        // The status is taken with the return, since gRPC has it in the trailers.
        self.watch(Head::Ret { status: 0, ok: true, headers, trailers: None }, body, is_grpc);
    }

    /// Reads the fields of `body` as it goes by. `is_grpc` when it is made of gRPC messages.
    #[cold]
    fn watch(&mut self, head: Head, body: &mut Body, is_grpc: bool) {
        let side = if matches!(head, Head::Call { .. }) { Side::Call } else { Side::Ret };
        let Some(shared) = (if side == Side::Call { self.call.take() } else { self.ret.clone() }) else {
            return;
        };
        let (mut entry, headers) = (shared.lock(), head.headers().clone());
        let (monitor, rules, found) = (entry.monitor.clone(), entry.rules.clone(), entry.found);
        let discovers = entry.discovered.is_some();
        if discovers {
            entry.add_seen(&Seen::in_head(head));
        }
        drop(entry);
        if !discovers && !rules.api(found).reader(side).has_fields() {
            return;
        }
        let (limit, has_streams) = (monitor.capturer.limit, rules.api(found).reader(side).has_streams());
        monitor.capturer.tee(
            body,
            is_grpc && !has_streams,
            Box::new(move |captured| {
                let Some(captured) = captured else { return shared.lock().is_dropped = true };
                if discovers {
                    let first = if is_grpc { captured.only_first_message(limit) } else { captured.clone() };
                    shared.lock().add_seen(&Seen::in_body(&headers, &first, limit));
                }
                let mut values = rules.api(found).reader(side).read(&headers, &captured, limit);
                // The limit is on each message of a stream, so the sidecar may well have read what is missing here.
                if has_streams && matches!(captured, Captured::TooLarge) {
                    values.fill(Content::Unrecorded);
                }
                shared.lock().add_fields(true, |place| {
                    values.get(place).map_or(Content::Absent, Content::as_borrowed)
                });
            }),
        );
    }

    /// Takes the return, if there was one to see, and goes back to the caller's place.
    #[cold]
    pub fn leave(mut self, state: &mut State, head: Option<&dyn Message>) -> Option<RecordedReturn> {
        let own = std::mem::replace(&mut state.recording, self.outer.take());
        let ret = self.ret?;
        let before = own.as_ref().map(|own| own.before_return.clone()).unwrap_or_default();
        ret.lock().numbers = before.numbers;
        ret.lock().add_head(
            head,
            [
                ("children", Some(json!(own.as_ref().map_or(0, |own| own.children)))),
                ("lost", own.is_none_or(|own| own.lost).then_some(json!(true))),
                ("after_refusal", before.was_refused.then_some(json!(true))),
            ],
        );
        // Under `abortable`, the failure that the sidecar itself has caused would excuse the violation.
        if before.was_cut_while_ok {
            ret.lock().fields.add_public("ok", b"true");
        }
        Some(RecordedReturn(ret))
    }
}

/// Whether a request that has no place in a recorded tree is the root of a new one.
fn starts_tree(checkpoint: &Checkpoint, request: &Request<Body>, was_counted: bool) -> bool {
    if checkpoint.subject.found.is_some() || !checkpoint.undecided.is_empty() {
        return true;
    }
    // A call that was made for an unrecorded request must not pass for an entry point.
    let has_no_parent = match checkpoint.direction {
        Direction::Ingress => !was_counted,
        Direction::Egress => request.extensions().get::<WeakContext>().is_some_and(|weak| !weak.found_by_id),
    };
    checkpoint.discovers() && has_no_parent && request.method() != Method::CONNECT
}
