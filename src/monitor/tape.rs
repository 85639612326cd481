//! Gives each counted request its place in a recorded call tree, and writes its two events.
//!
//! Every sidecar keeps the places up, so that a tree which passes one that does not record shows a gap.

use std::sync::Arc;

use policy_lang::{Api, Recognised, Side, Value};
use serde_json::{Map, json};

use super::Monitor;
use super::reading::Message;
use super::violation::Site;
use crate::catalog::Rules;
use crate::wire::keys::Key;
use crate::wire::state::{ExecutionId, State, Tape};

/// One request of a tree.
pub struct Span {
    rules: Arc<Rules>,
    found: Option<Recognised>,
    own: Tape,
    overlaps: u64,
    /// The caller's place, with this call counted.
    outer: Option<Box<Tape>>,
    /// `None` when this sidecar writes nothing of it.
    key: Option<Arc<Key>>,
}

impl Span {
    /// `None` when the request has no place, or has got it from the caller's sidecar.
    pub fn new(site: &Site, state: &State, was_counted: bool, overlaps: u64) -> Option<Box<Span>> {
        let recorder = site.monitor.recorder.as_ref();
        let (trace, key, sampled) = match (&state.tape, recorder) {
            (Some(tape), _) if tape.sampled && !was_counted => (tape.trace, tape.key, true),
            (None, Some(recorder)) if site.found.is_some() => {
                (rand::random(), site.monitor.keys.load().sealing.id, recorder.samples())
            }
            _ => return None,
        };
        let own = Tape { trace, key, sampled, span: rand::random(), children: 0, lost: false };
        let key = recorder.filter(|_| sampled).and_then(|_| site.monitor.keys.load().find(key).cloned());
        Some(Box::new(Span { rules: site.rules.clone(), found: site.found, own, overlaps, outer: None, key }))
    }

    pub fn subject(&self) -> (&Arc<Rules>, Option<Recognised>) {
        (&self.rules, self.found)
    }

    pub fn reads_body(&self, side: Side) -> bool {
        self.key.is_some() && self.rules.api(self.found).reader(side).has_fields()
    }

    /// Writes the call, with the ids that log lines may name it by: those of new tracks, and `strays`.
    pub fn enter(
        mut self: Box<Self>,
        monitor: &Monitor,
        state: &mut State,
        (inherited, strays): (usize, &[ExecutionId]),
        call: Message,
    ) -> Box<Span> {
        self.outer = state.tape.replace(Box::new(self.own.clone()));
        let mut extra = Map::new();
        if let Some(outer) = &mut self.outer {
            extra.extend([
                ("parent".into(), hex::encode(outer.span).into()),
                ("seq".into(), outer.children.into()),
            ]);
            extra.extend((self.overlaps > 0).then(|| ("overlaps".into(), self.overlaps.into())));
            outer.children = outer.children.saturating_add(1);
        }
        let started = state.tracks.iter().skip(inherited).map(|track| &track.execution);
        let executions: Vec<String> = started.chain(strays).map(hex::encode).collect();
        extra.extend((!executions.is_empty()).then(|| ("executions".into(), executions.into())));
        self.write(monitor, Side::Call, Some(call), extra);
        self
    }

    /// Writes the return, if there was one to see, and goes back to the caller's place.
    pub fn leave(mut self, monitor: &Monitor, state: &mut State, ret: Option<Message>) {
        let own = std::mem::replace(&mut state.tape, self.outer.take());
        let mut extra =
            Map::from_iter([("children".into(), own.as_ref().map_or(0, |own| own.children).into())]);
        extra.extend(own.is_none_or(|own| own.lost).then(|| ("lost".into(), true.into())));
        self.write(monitor, Side::Ret, ret, extra);
    }

    fn write(
        &self,
        monitor: &Monitor,
        side: Side,
        message: Option<Message>,
        extra: Map<String, serde_json::Value>,
    ) {
        let (Some(recorder), Some(key)) = (&monitor.recorder, &self.key) else { return };
        let (mut fields, mut unreadable) = (Map::new(), Vec::new());
        let declared =
            self.found.map_or(&[][..], |found| self.rules.program.apis().get(found.api).fields(side));
        for (message, (place, field)) in message.into_iter().cycle().zip(declared.iter().enumerate()) {
            let is_public =
                |text: &[u8]| (side == Side::Ret && place <= Api::OK) || self.rules.names_constant(text);
            let text = match message.value(self.subject(), place) {
                Value::Absent => continue,
                Value::Unreadable => {
                    unreadable.push(field.name.as_str());
                    continue;
                }
                Value::Text(text) if is_public(&text) => String::from_utf8_lossy(&text).into_owned(),
                Value::Text(text) => format!("#{}", hex::encode(key.digest(&self.own.trace, &text))),
            };
            fields.insert(field.name.clone(), text.into());
        }
        if let (None, Side::Ret, Some(message)) = (self.found, side, message) {
            fields.insert("ok".into(), message.head.ok().to_string().into());
        }
        let mut line = Map::from_iter([
            ("trace".into(), hex::encode(self.own.trace).into()),
            (side.to_string(), self.rules.api_name(self.found).into()),
            ("fields".into(), fields.into()),
            ("span".into(), hex::encode(self.own.span).into()),
        ]);
        line.extend(
            extra
                .into_iter()
                .chain((!unreadable.is_empty()).then(|| ("unreadable".into(), json!(unreadable)))),
        );
        recorder.write(format!("{}\n", serde_json::Value::Object(line)));
    }
}
