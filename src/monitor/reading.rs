//! Turns a message into what a policy's machines take.

use std::sync::Arc;

use http::HeaderMap;
use policy_lang::{Content, Evidence, Label, Recognised, Side, Slots};
use smallvec::SmallVec;

use crate::catalog::{PolicyRef, Rules};
use crate::extract::Head;
use crate::extract::capture::Captured;
use crate::wire::state::Track;

/// A request as one policy sees it. After a reload, older executions go by older declarations.
pub struct Sighting {
    pub policy: PolicyRef,
    pub found: Option<Recognised>,
    /// Of the call.
    pub label: Label,
}

impl Sighting {
    pub fn new(policy: PolicyRef, found: Option<Recognised>) -> Option<Sighting> {
        let label = policy.get().label(Side::Call, found.map(|found| found.api))?;
        Some(Sighting { policy, found, label })
    }

    pub fn reads_body(&self, side: Side, slots: Slots) -> bool {
        self.policy.get().reads_body(self.label_of(side), slots)
    }

    pub fn label_of(&self, side: Side) -> Label {
        if side == Side::Call { self.label } else { self.label.ret() }
    }

    pub fn subject(&self) -> (&Arc<Rules>, Option<Recognised>) {
        (&self.policy.rules, self.found)
    }
}

/// The values of a body, parsed once for each set of declarations that reads it.
#[derive(Default)]
pub struct Parsed(SmallVec<[(Arc<Rules>, Vec<Content<'static>>); 1]>);

impl Parsed {
    pub fn nothing() -> &'static Parsed {
        static NOTHING: Parsed = Parsed(SmallVec::new_const());
        &NOTHING
    }

    pub fn new<'r>(
        subjects: impl Iterator<Item = (&'r Arc<Rules>, Option<Recognised>)>,
        (side, headers): (Side, &HeaderMap),
        captured: &Captured,
        limit: usize,
    ) -> Parsed {
        let mut parsed = Parsed::default();
        for (rules, found) in subjects {
            let reader = rules.api(found).reader(side);
            if reader.has_fields() && parsed.of(rules).is_none() {
                parsed.0.push((rules.clone(), reader.read(headers, captured, limit)));
            }
        }
        parsed
    }

    fn of(&self, rules: &Arc<Rules>) -> Option<&[Content<'static>]> {
        self.0.iter().find(|(own, _)| Arc::ptr_eq(own, rules)).map(|(_, values)| values.as_slice())
    }
}

#[derive(Clone, Copy)]
pub struct Message<'m> {
    pub head: Head<'m>,
    pub body: &'m Parsed,
}

impl<'m> Message<'m> {
    pub fn side(self) -> Side {
        if matches!(self.head, Head::Call { .. }) { Side::Call } else { Side::Ret }
    }

    /// The field at `place` of the API that the request was `found` to be.
    pub fn value(self, (rules, found): (&Arc<Rules>, Option<Recognised>), place: usize) -> Content<'m> {
        let apis = rules.program.apis();
        let field =
            found.and_then(|found| Some((found, apis.get(found.api).fields(self.side()).get(place)?)));
        match field {
            Some((_, field)) if field.source.reads_body() => self
                .body
                .of(rules)
                .and_then(|values| values.get(place))
                .map_or(Content::Absent, Content::as_borrowed),
            Some((found, _)) => rules.api(Some(found)).reader(self.side()).read_head(
                place,
                self.head,
                Some((apis, found)),
                None,
            ),
            None => Content::Absent,
        }
    }

    /// Without a track there is no execution to make digests for, and only constants can be compared.
    pub fn observe(self, seen: &Sighting, slots: Slots, track: Option<&Track>) -> Evidence {
        let digest = |value: &[u8]| track.map_or([0; 16], |track| track.key.digest(&track.execution, value));
        let event = (seen.label_of(self.side()), self.head.ok());
        seen.policy.get().examine(event, slots, |place| self.value(seen.subject(), place), digest)
    }
}
