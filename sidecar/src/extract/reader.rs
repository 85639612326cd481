//! How the fields of one call or one return are read. A body is decoded once for all of them.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use http::HeaderMap;
use policy_lang::{Apis, Content, Field, FieldSource, List, Recognised, Selection, Value, limits};
use prost_reflect::DynamicMessage;

use super::capture::Captured;
use super::form::{self, Form};
use super::list_path::ListPath;
use super::messages::{Payload, Splitter};
use super::refine::Refiner;
use super::{Head, Verifier, decode, json, proto};
use crate::net::answer::is_grpc;

pub struct FieldReader {
    plans: Vec<Plan>,
    /// The paths of all JSON fields that are one value.
    json: json::Paths,
    /// Set for the field after a `where`. A JSON array may be a batch of requests for different APIs, so it makes
    /// the field unreadable.
    refuses_batches: bool,
}

struct Plan {
    field: Field,
    /// For a JSON field that is a list.
    list: Option<ListPath>,
    refiner: Refiner,
}

/// One body or one message, decompressed, and what has been parsed of it so far.
struct Decoded<'b> {
    headers: &'b HeaderMap,
    bytes: &'b [u8],
    is_grpc_message: bool,
    text: OnceCell<Option<Cow<'b, str>>>,
    form: OnceCell<Form<'b>>,
    message: OnceCell<Option<DynamicMessage>>,
}

impl FieldReader {
    /// `verifiers` has one for each issuer of the program.
    pub fn new(fields: &[Field], verifiers: &[Arc<Verifier>]) -> FieldReader {
        let mut json = json::Paths::default();
        let plans = fields.iter().enumerate().map(|(place, field)| {
            let mut list = None;
            match (&field.source, field.selection) {
                (FieldSource::Json(path), Selection::One) => json.add(path, place),
                (FieldSource::Json(path), selection) => list = Some(ListPath::new(path, selection)),
                _ => {}
            }
            Plan { field: field.clone(), list, refiner: Refiner::new(field, verifiers) }
        });
        FieldReader { plans: plans.collect(), json, refuses_batches: false }
    }

    pub fn for_selector(field: &Field, verifiers: &[Arc<Verifier>]) -> FieldReader {
        FieldReader { refuses_batches: true, ..FieldReader::new(std::slice::from_ref(field), verifiers) }
    }

    /// Whether some field lies in the body.
    pub fn has_fields(&self) -> bool {
        self.plans.iter().any(|plan| plan.field.source.reads_body())
    }

    pub fn has_streams(&self) -> bool {
        self.plans.iter().any(|plan| plan.field.is_stream())
    }

    /// The places of the fields that verify a token with keys from a URL, each with its verifier.
    pub fn remote_verifiers(&self) -> impl Iterator<Item = (usize, &Arc<Verifier>)> {
        let all = self.plans.iter().enumerate();
        let all =
            all.flat_map(|(place, plan)| plan.refiner.verifiers().map(move |verifier| (place, verifier)));
        all.filter(|(_, verifier)| verifier.is_remote())
    }

    /// The field at `place`, which lies in the head. `peer` is the caller's name under mutual TLS.
    pub fn read_head<'m>(
        &self,
        place: usize,
        head: Head<'m>,
        route: Option<(&Apis, Recognised)>,
        peer: Option<&'m str>,
    ) -> Content<'m> {
        let Some(Plan { field, refiner, .. }) = self.plans.get(place) else { return Content::Absent };
        refiner.apply(match field.selection {
            _ if field.is_peer() => peer.map_or(Value::Absent, Value::borrowed).into(),
            Selection::One => head.read(&field.source, route),
            _ => head.each(&field.source),
        })
    }

    /// The fields of the body, by their place among the API's fields. Those of the head are left absent.
    /// A `stream` field has the elements of all messages that were captured.
    pub fn read(&self, headers: &HeaderMap, captured: &Captured, limit: usize) -> Vec<Content<'static>> {
        let mut values = vec![Content::Absent; self.plans.len()];
        let body = match captured {
            Captured::Nothing => Some(Cow::Borrowed(&[][..])),
            Captured::TooLarge => None,
            Captured::Cut(bytes) => return self.read_cut(headers, bytes, limit),
            Captured::Whole(bytes) => decode::content(headers, bytes, limit),
            Captured::Message(frame) => Some(Cow::Borrowed(&frame[..])),
        };
        let Some(body) = body else {
            return self.plans.iter().map(|plan| plan.refiner.apply(Content::Unreadable)).collect();
        };
        let is_framed = matches!(captured, Captured::Message(_)) || (self.has_streams() && is_grpc(headers));
        match is_framed.then(|| decode::grpc_message(headers, &body, limit)) {
            _ if body.is_empty() => {}
            Some(Some(message)) => self.read_first(&Decoded::new(headers, &message, true), &mut values),
            Some(None) => values.fill(Content::Unreadable),
            None => self.read_first(&Decoded::new(headers, &body, false), &mut values),
        }
        for (plan, value) in
            self.plans.iter().zip(&mut values).filter(|(plan, _)| plan.field.source.reads_body())
        {
            if let (FieldSource::Form(name), Cow::Owned(_), Captured::Whole(packed)) =
                (&plan.field.source, &body, captured)
                && form::hides_other(headers, packed, name, value)
            {
                *value = Content::Unreadable;
            }
            *value = plan.refiner.apply(std::mem::take(value));
        }
        if self.has_streams() {
            self.read_streams(headers, &body, limit, &mut values);
        }
        values
    }

    /// The messages that came whole before a body broke off. A recording is the only one to ask.
    fn read_cut(&self, headers: &HeaderMap, bytes: &[u8], limit: usize) -> Vec<Content<'static>> {
        let mut splitter = Splitter::of_wire(headers, limit);
        splitter.push(bytes);
        let whole: Vec<u8> =
            std::iter::from_fn(|| splitter.next(false)).flat_map(|piece| piece.wire).collect();
        let values =
            self.read(headers, &Captured::whole(whole.into(), limit), limit).into_iter().zip(&self.plans);
        let is_known = |plan: &Plan| plan.field.is_stream() || (self.has_streams() && is_grpc(headers));
        values.map(|(value, plan)| if is_known(plan) { value } else { Content::Unreadable }).collect()
    }

    /// Reads all but the `stream` fields from a whole body, or from the first message of gRPC.
    fn read_first(&self, body: &Decoded, values: &mut [Content<'static>]) {
        if !self.json.is_empty() {
            self.json.read_text(body.text(), values);
            if self.refuses_batches
                && body.text().is_some_and(|json| json.trim_ascii_start().starts_with('['))
            {
                values.fill(Content::Unreadable);
            }
        }
        for (plan, value) in self.plans.iter().zip(values).filter(|(plan, _)| !plan.field.is_stream()) {
            if let Some(read) = body.read(plan) {
                *value = read;
            }
        }
    }

    fn read_streams(&self, headers: &HeaderMap, body: &[u8], limit: usize, values: &mut [Content<'static>]) {
        let mut splitter = Splitter::new(headers, limit);
        splitter.push(body);
        let mut lists = vec![List::default(); self.plans.len()];
        while let Some(piece) = splitter.next(true) {
            let each = lists.iter_mut().zip(self.read_message(headers, &piece.payload, limit));
            for (list, content) in each
                .filter(|(list, content)| *content != Content::Absent && list.len() <= limits::LIST_ELEMENTS)
            {
                list.add(&content);
            }
        }
        for ((_, value), list) in
            self.plans.iter().zip(values).zip(lists).filter(|((plan, _), _)| plan.field.is_stream())
        {
            *value = list.into();
        }
    }

    /// The elements that one message adds to each `stream` field. The other fields mean nothing.
    pub fn read_message(
        &self,
        headers: &HeaderMap,
        payload: &Payload,
        limit: usize,
    ) -> Vec<Content<'static>> {
        let bytes = match payload {
            Payload::Nothing => return Vec::new(),
            Payload::Packed(body) => return self.read(headers, &Captured::Whole(body.clone()), limit),
            Payload::Unreadable => None,
            Payload::Frame(frame) => decode::grpc_message(headers, frame, limit),
            Payload::Json(text) => Some(Cow::Borrowed(&text[..])),
        };
        let message =
            bytes.as_ref().map(|bytes| Decoded::new(headers, bytes, matches!(payload, Payload::Frame(_))));
        let elements = |plan: &Plan| match message.as_ref().and_then(|message| message.read(plan)) {
            // A message that lacks the field must not pass for one with nothing to check.
            Some(Content::Absent) => plan.refiner.apply(Content::list([None])),
            read => plan.refiner.apply(read.unwrap_or(Content::Unreadable)),
        };
        self.plans
            .iter()
            .map(|plan| if plan.field.is_stream() { elements(plan) } else { Content::Absent })
            .collect()
    }
}

impl<'b> Decoded<'b> {
    fn new(headers: &'b HeaderMap, bytes: &'b [u8], is_grpc_message: bool) -> Decoded<'b> {
        let (text, form, message) = Default::default();
        Decoded { headers, bytes, is_grpc_message, text, form, message }
    }

    /// `None` when its charset is unknown, or its bytes are not in it.
    fn text(&self) -> Option<&str> {
        self.text.get_or_init(|| json::as_text(self.headers, self.bytes)).as_deref()
    }

    /// `None` for a field of the head, and for one that [`json::Paths`] reads.
    fn read(&self, Plan { field, list, .. }: &Plan) -> Option<Content<'static>> {
        let is_list = field.selection != Selection::One;
        Some(match &field.source {
            FieldSource::Body if !self.bytes.is_empty() => Value::owned(self.bytes).into(),
            FieldSource::Json(_) => match (list.as_ref()?, self.text()) {
                (_, Some("")) => Content::Absent,
                (list, Some(json)) => list.read(json),
                (_, None) => Content::Unreadable,
            },
            FieldSource::Form(name) => {
                let form = self.form.get_or_init(|| Form::parse(self.headers, self.bytes));
                if is_list { form.each(name) } else { form.value(name).into() }
            }
            FieldSource::Proto(_) if !self.is_grpc_message => Content::Unreadable,
            FieldSource::Proto(path) => {
                let message = self.message.get_or_init(|| proto::parse(self.headers, path, self.bytes));
                proto::read(message.as_ref(), path, is_list, self.bytes)
            }
            _ => return None,
        })
    }
}
