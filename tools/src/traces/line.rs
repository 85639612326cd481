//! One line of a trace file.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use anyhow::{Context, anyhow, bail, ensure};
use policy_lang::text::printable;
use policy_lang::{Api, Apis, Content, Event, Side, UNDECLARED};
use serde::Deserialize;
use serde::de::{MapAccess, Visitor};
use serde_json::value::RawValue;

use sidecar::extract::observed::{Target, WeakContext, Writer};
use sidecar::extract::recorded::{NumberNotes, annotated};

use super::observed::{Observed, Values};

/// Keys that are not known here are left alone, since later releases may add some.
#[derive(Deserialize)]
#[serde(expecting = "an object such as {\"call\": \"Name\"}")]
pub struct Line<'l> {
    #[serde(default)]
    pub trace: serde_json::Value,
    call: Option<String>,
    ret: Option<String>,
    #[serde(borrow)]
    fields: Option<Fields<'l>>,
    #[serde(default)]
    unreadable: Vec<String>,
    #[serde(default)]
    undecided: Vec<String>,

    // Only in what a sidecar has recorded.
    #[serde(default)]
    numbers: BTreeMap<String, NumberNotes>,
    #[serde(default)]
    unrecorded: Vec<String>,
    pub span: Option<String>,
    pub parent: Option<String>,
    #[serde(default)]
    pub seq: u64,
    #[serde(default)]
    pub beside: Vec<u64>,
    #[serde(default)]
    pub after_refusal: bool,
    pub children: Option<u64>,
    #[serde(default)]
    pub lost: bool,
    #[serde(default)]
    pub executions: Vec<String>,
    pub vocabulary: Option<String>,
    pub terms: Option<String>,
    pub by: Option<Writer>,
    pub context: Option<WeakContext>,

    // Only with `--discover`.
    request: Option<Target>,
    #[serde(borrow)]
    seen: Option<&'l RawValue>,
}

/// In the order written, with repeats. The values stay text, so that no number loses digits.
struct Fields<'l>(Vec<(String, &'l RawValue)>);

impl<'de: 'l, 'l> Deserialize<'de> for Fields<'l> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields(Vec::new()))
    }
}

impl<'de: 'l, 'l> Visitor<'de> for Fields<'l> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object of fields")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

impl<'l> Line<'l> {
    pub fn parse(bytes: &'l [u8]) -> anyhow::Result<Line<'l>> {
        let text =
            str::from_utf8(bytes).map_err(|_| anyhow!("this is not valid UTF-8: save the file as UTF-8"))?;
        let shape = "write one JSON object a line, such as {\"call\": \"Name\"}";
        ensure!(text.starts_with('{'), "this is not an event: {shape}");
        serde_json::from_str(text).map_err(|error| {
            let message = error.to_string();
            let cause: String = message
                .rsplit_once(" at line ")
                .map_or(&*message, |(cause, _)| cause)
                .chars()
                .take(200)
                .collect();
            let help = if error.is_syntax() && text.contains(['“', '”']) {
                "write straight quotes in place of the curly ones"
            } else {
                shape
            };
            anyhow!("{} at column {}: {help}", printable(&cause), error.column())
        })
    }

    pub fn side_and_name(&self) -> anyhow::Result<(Side, &str)> {
        match (&self.call, &self.ret) {
            (Some(name), None) => Ok((Side::Call, name)),
            (None, Some(name)) => Ok((Side::Ret, name)),
            _ => bail!("an event has either \"call\" or \"ret\", with the name of an API"),
        }
    }

    /// Each field that the line speaks of, with its value as JSON if it has one.
    pub fn named_fields(&self) -> impl Iterator<Item = (&str, Option<&str>)> {
        let given =
            self.fields.iter().flat_map(|fields| &fields.0).map(|(name, json)| (&**name, Some(json.get())));
        given.chain(self.unreadable.iter().chain(&self.unrecorded).map(|name| (&**name, None)))
    }

    fn given(&self, name: &str) -> Option<&'l RawValue> {
        self.fields.as_ref()?.0.iter().find(|(field, _)| field == name).map(|&(_, json)| json)
    }

    /// Whether it has every value of the event, whatever was declared.
    pub fn is_observed(&self) -> bool {
        self.request.is_some()
    }

    /// Whether it is observed, and on a route where a `where` picks the API. Digests cannot decide that.
    pub fn is_observed_at_where(&self, apis: &Apis) -> bool {
        self.request.as_ref().is_some_and(|Target { method, host, path, .. }| {
            !apis.selectors_for(method, host.as_deref().as_slice(), path).is_empty()
        })
    }

    /// What `--discover` has seen of the event.
    pub fn observed(&self) -> anyhow::Result<Option<Observed>> {
        let Some(target) = self.request.clone() else { return Ok(None) };
        let written: BTreeMap<String, &RawValue> =
            serde_json::from_str(self.seen.map_or("{}", RawValue::get))?;
        let seen = written.into_iter().map(|(key, json)| Ok((key, Values::parse(json)?)));
        let seen =
            seen.collect::<serde_json::Result<_>>().context("\"seen\" is not as a sidecar writes it")?;
        Ok(Some(Observed { target, seen }))
    }

    /// For a reader that has no declarations: the API's name as a path with no method, and the fields as `field NAME`.
    pub fn observed_by_name(&self) -> anyhow::Result<Option<Observed>> {
        let (side, name) = self.side_and_name()?;
        let fields = self.fields.iter().flat_map(|fields| &fields.0);
        let own =
            fields.filter(|(field, _)| side == Side::Call || !matches!(field.as_str(), "status" | "ok"));
        let seen = own.map(|(field, json)| {
            let content = self.content(field, json.get(), json.get().starts_with('['));
            (format!("field {field}"), Values::of(&content))
        });
        let target = Target { path: name.to_owned(), ..Target::default() };
        Ok((name != UNDECLARED).then(|| Observed { target, seen: seen.collect() }))
    }

    /// The event of a line that need not have been recorded with the declarations `apis`.
    pub fn event_as_observed(&self, apis: &Apis, observed: Option<&Observed>) -> anyhow::Result<Event> {
        let (side, name) = self.side_and_name()?;
        let built_in =
            ["status", "ok"].map(|name| self.given(name).map(|json| Content::from_json(json.get())));
        let mut values = Vec::new();
        if side == Side::Ret {
            values.extend(built_in.map(|content| content.unwrap_or_default().into_owned()));
        }
        let Some(observed) = observed else { return Ok(Event::new(side, None, values)?) };
        let (found, as_recorded) = (observed.recognise(apis), apis.named(name).ok());
        let has_where = self.is_observed_at_where(apis);
        let api = as_recorded.filter(|_| has_where).or(found.map(|found| found.api));
        let route = found.filter(|found| Some(found.api) == api).map(|found| (apis, found));
        for field in api.map_or(&[][..], |api| &apis[api].fields(side)[values.len()..]) {
            // The declaration may have changed since, so what was recorded under it is the last resort.
            values.push(match (observed.read(field, route), self.given(&field.name)) {
                (Content::Unrecorded, _) if api != as_recorded => Content::Unrecorded,
                (Content::Unrecorded, _) if self.unreadable.contains(&field.name) => Content::Unreadable,
                (Content::Unrecorded, Some(json)) => self.content(&field.name, json.get(), field.is_list()),
                (content, Some(json)) if api == as_recorded => {
                    let recorded = self.content(&field.name, json.get(), field.is_list());
                    // With the same digests, the recorded one knows more: how it compares in size.
                    let texts =
                        |content: &Content| Vec::from_iter(content.scalars().map(|it| it.text().to_vec()));
                    if !content.is_unreadable() && texts(&recorded) == texts(&content) {
                        recorded
                    } else {
                        content
                    }
                }
                (content, _) => content,
            });
        }
        let mut event = Event::new(side, api, values)?;
        event.undecided = self.undecided.iter().filter_map(|name| apis.named(name).ok()).collect();
        Ok(event)
    }

    pub fn event(&self, apis: &Apis) -> anyhow::Result<Event> {
        let (side, name) = self.side_and_name()?;
        let api = if name == UNDECLARED { None } else { self.if_still_declared(apis.named(name))? };
        let place_of = |field: &str| match (api, side, field) {
            (Some(api), ..) => Ok(apis[api].field(side, field)?),
            (None, Side::Ret, "status") => Ok(Api::STATUS),
            (None, Side::Ret, "ok") => Ok(Api::OK),
            (None, ..) => bail!("an undeclared request has no field `{}`", printable(field)),
        };
        let mut values: Vec<Option<Content>> =
            vec![None; api.map_or(Api::OK + 1, |api| apis[api].fields(side).len())];
        let is_list = |place: usize| api.is_some_and(|api| apis[api].fields(side)[place].is_list());
        let mut given = Vec::new();
        for (field, json) in self.fields.iter().flat_map(|fields| &fields.0) {
            let Some(place) = self.if_still_declared(place_of(field))? else { continue };
            given.push((place, self.content(field, json.get(), is_list(place))));
        }
        for (fields, content) in
            [(&self.unreadable, Content::Unreadable), (&self.unrecorded, Content::Unrecorded)]
        {
            for field in fields {
                let Some(place) = self.if_still_declared(place_of(field))? else { continue };
                given.push((place, content.clone()));
            }
        }
        for (place, content) in given {
            let agrees = values[place].as_ref().is_none_or(|earlier| match is_list(place) {
                true => *earlier == content,
                false => earlier.value() == content.value(),
            });
            values[place] = Some(match values[place].take() {
                _ if agrees => content,
                // The elements that are given are the readable part.
                Some(Content::List(mut list)) if content == Content::Unreadable => {
                    Arc::make_mut(&mut list).add(&content);
                    Content::List(list)
                }
                _ => Content::Unreadable,
            });
        }
        let mut event = Event::new(side, api, values.into_iter().map(Option::unwrap_or_default).collect())?;
        ensure!(side == Side::Call || self.undecided.is_empty(), "only a call can be \"undecided\"");
        for name in &self.undecided {
            event.undecided.extend(self.if_still_declared(apis.named(name))?);
        }
        Ok(event)
    }

    /// An unknown name is a mistake in a line that somebody wrote. In a recorded one, it has been deleted or renamed since.
    fn if_still_declared<T, E>(&self, found: Result<T, E>) -> Result<Option<T>, E> {
        if self.span.is_some() { Ok(found.ok()) } else { found.map(Some) }
    }

    fn content(&self, field: &str, json: &str, is_list: bool) -> Content<'static> {
        let content =
            if is_list { Content::list_from_json(json) } else { Content::from_json(json).into_owned() };
        if self.span.is_some() { annotated(content, self.numbers.get(field)) } else { content }
    }
}
