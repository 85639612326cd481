//! One line of a recording. It collects an event's fields as they are read, and hides their values.

use std::sync::Arc;

use policy_lang::{Api, Content, Orders, Recognised, Scalar, Side};
use serde_json::{Map, json};

use super::Monitor;
use super::discovery::Discovery;
use super::recorder::Recorder;
use crate::catalog::Rules;
use crate::extract::observed::Target;
use crate::extract::recorded::RecordedFields;
use crate::extract::seen::Seen;
use crate::judge::Message;
use crate::wire::keys::Key;

pub type Keys = Map<String, serde_json::Value>;

/// One event in the making. It is written when both its span and its body have let go of it.
pub struct Entry {
    pub monitor: Arc<Monitor>,
    pub recorder: Arc<Recorder>,
    pub rules: Arc<Rules>,
    pub found: Option<Recognised>,
    pub side: Side,
    pub key: Arc<Key>,
    pub salt: [u8; 8],
    pub keys: Keys,
    pub fields: RecordedFields,
    /// The fields whose size a policy asks about. They wait until all of `numbers` are known.
    pub ordered: Vec<(usize, Content<'static>)>,
    /// What names hold at this event.
    pub numbers: Vec<Vec<u8>>,
    pub is_dropped: bool,
    pub discovered: Option<Discovered>,
}

/// What `--discover` adds to an event.
pub struct Discovered {
    pub discovery: Arc<Discovery>,
    pub target: Target,
    pub seen: Keys,
}

impl Entry {
    pub fn add_head<const N: usize>(
        &mut self,
        head: Option<&dyn Message>,
        keys: [(&str, Option<serde_json::Value>); N],
    ) {
        self.keys.extend(keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))));
        let (Some(head), rules, found) = (head, self.rules.clone(), self.found) else { return };
        if found.is_none() && self.side == Side::Ret {
            if let Some(status) = head.field(&rules, None, Api::STATUS).value().text() {
                self.fields.add_public("status", status);
            }
            self.fields.add_public("ok", head.is_ok().to_string().as_bytes());
        }
        self.add_fields(false, |place| head.field(&rules, found, place));
    }

    pub fn add_seen(&mut self, seen: &Seen) {
        if let Some(Discovered { discovery, target, seen: written }) = &mut self.discovered {
            discovery.write(seen, (target, self.side), hide(&self.rules, &self.key, &self.salt), written);
        }
    }

    pub fn add_fields<'v>(&mut self, in_body: bool, value: impl Fn(usize) -> Content<'v>) {
        let declared =
            self.found.map_or(&[][..], |found| self.rules.program.apis().get(found.api).fields(self.side));
        for (place, field) in
            declared.iter().enumerate().filter(|(_, field)| field.source.reads_body() == in_body)
        {
            match value(place) {
                Content::One(value) if self.side == Side::Ret && place <= Api::OK => {
                    self.fields.add_public(&field.name, value.text());
                }
                content if orders(&self.rules, (self.found, self.side), place).next().is_some() => {
                    self.ordered.push((place, content.into_owned()));
                }
                content => {
                    self.fields.add(&field.name, &content, hide(&self.rules, &self.key, &self.salt), |_| None)
                }
            }
        }
    }

    /// Writes those fields with the outcome of each comparison, since their digests have no order.
    fn add_ordered(&mut self) {
        let (rules, event) = (&self.rules, (self.found, self.side));
        let Some(api) = self.found.map(|found| rules.program.apis().get(found.api)) else { return };
        // A name may get its number from this very event.
        for (place, content) in &self.ordered {
            if let (Content::One(value), true) =
                (content, orders(rules, event, *place).any(|it| it.feeds_names()))
            {
                self.numbers.extend(value.number().map(Vec::from));
            }
        }
        let hide = hide(rules, &self.key, &self.salt);
        for (place, content) in &self.ordered {
            let Some(field) = api.fields(self.side).get(*place) else { continue };
            let outcomes = |value: &Scalar| {
                Some(
                    orders(rules, event, *place)
                        .flat_map(|it| it.outcomes(value, &self.numbers, hide))
                        .collect(),
                )
            };
            self.fields.add(&field.name, content, hide, outcomes);
        }
    }
}

/// How each policy compares the size of the field at `place`.
fn orders(
    rules: &Rules,
    (found, side): (Option<Recognised>, Side),
    place: usize,
) -> impl Iterator<Item = Orders<'_>> {
    let api = found.map(|found| found.api);
    let policies =
        rules.program.watching(api).iter().filter_map(|&place| rules.program.policies().get(place));
    policies.filter_map(move |policy| policy.orders(policy.label(side, api)?, place))
}

/// Gives a text as a recording writes it. A constant that a policy writes out is no secret.
fn hide<'h>(rules: &'h Rules, key: &'h Key, salt: &'h [u8; 8]) -> impl Fn(&[u8]) -> String + Copy + 'h {
    move |text| match rules.names_constant(text) {
        true => String::from_utf8_lossy(text).into_owned(),
        false => format!("#{}", hex::encode(key.digest(salt, text))),
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        self.add_ordered();
        let mut line = std::mem::take(&mut self.keys);
        std::mem::take(&mut self.fields).write_into(&mut line);
        self.rules.vocabulary().write_into(&mut line);
        if let Some(Discovered { target, seen, .. }) = self.discovered.take() {
            line.extend([("request".to_owned(), json!(target)), ("seen".to_owned(), seen.into())]);
        }
        if self.is_dropped {
            self.monitor.metrics.dropped_records.inc();
        } else {
            self.recorder.write(format!("{}\n", serde_json::Value::Object(line)));
        }
    }
}
