//! What `--discover` has recorded of an event, and the fields that this gives to an API that was declared afterwards.

use std::collections::BTreeMap;

use foldhash::HashSet;
use policy_lang::{
    Apis, Content, Field, FieldSource, ProtoPath, Recognised, Recorded, Refinement, Scalar, Selection,
    path_segments,
};
use prost_reflect::{FieldDescriptor, Kind};
use serde_json::value::RawValue;
use sidecar::extract::Refiner;
use sidecar::extract::observed::{Marked, Target, is_trivial};
use sidecar::extract::seen::json_key;

pub struct Observed {
    pub target: Target,
    /// By key, such as `header x-user`.
    pub seen: BTreeMap<String, Values>,
}

pub struct Values {
    pub is_list: bool,
    /// `None` is an absent element.
    pub elements: Vec<Option<Marked>>,
}

impl Values {
    pub fn parse(json: &RawValue) -> serde_json::Result<Values> {
        let element = |json: &RawValue| match json.get().as_bytes().first() {
            Some(b'"') => Ok(Some(Marked { value: serde_json::from_str(json.get())?, ..Marked::default() })),
            _ => serde_json::from_str(json.get()),
        };
        let is_list = json.get().starts_with('[');
        let elements: Vec<&RawValue> = if is_list { serde_json::from_str(json.get())? } else { vec![json] };
        Ok(Values { is_list, elements: elements.into_iter().map(element).collect::<Result<_, _>>()? })
    }

    /// A declared field's values, with those marks that their text can tell.
    pub fn of(content: &Content) -> Values {
        let marked = |value: Scalar| Marked {
            value: Some(String::from_utf8_lossy(value.text()).into_owned()),
            number: value.is_number(),
            spells: value.respelled().map(|number| String::from_utf8_lossy(&number).into_owned()),
            trivial: is_trivial(value.text()),
            short: value.text().len() <= 2,
            ..Marked::default()
        };
        match content {
            Content::List(list) => {
                Values { is_list: true, elements: list.iter().map(|it| it.map(marked)).collect() }
            }
            other => Values { is_list: false, elements: other.scalars().map(marked).map(Some).collect() },
        }
    }

    /// `Some` if it holds no values, but says why.
    pub fn failure(&self) -> Option<Content<'static>> {
        match self.elements.first()?.as_ref()? {
            marked if marked.unreadable => Some(Content::Unreadable),
            marked if marked.value.is_none() => Some(Content::Unrecorded),
            _ => None,
        }
    }

    fn content(&self, as_list: bool) -> Content<'static> {
        if let Some(failure) = self.failure() {
            return failure;
        }
        let mut scalars = self.elements.iter().map(|element| element.as_ref().map(scalar));
        if as_list {
            return Content::list(scalars);
        }
        match scalars.next().flatten() {
            Some(first) if scalars.all(|other| other.as_ref() == Some(&first)) => Content::One(first),
            Some(_) => Content::Unreadable,
            None => Content::Absent,
        }
    }
}

fn scalar(marked: &Marked) -> Scalar<'static> {
    let text = marked.value.clone().unwrap_or_default().into_bytes();
    if text.is_empty() {
        return Scalar::from_text(text);
    }
    let mut facts = Recorded::default();
    (facts.is_number, facts.spells) = (marked.number, marked.spells.clone());
    Scalar::recorded(text, facts)
}

/// The key under which `field` is seen. `None` if discovery does not record it, and for a path's segment.
pub fn key_of(field: &Field) -> Option<String> {
    let is_one = field.selection == Selection::One;
    if field.is_peer() || !(is_one || field.selection == Selection::Each) {
        return None;
    }
    let in_json = |word, path: &[String]| {
        let is_listed = |step: &String| step != "**" && (step != "*" || !is_one);
        path.iter().all(is_listed).then(|| json_key(word, path))
    };
    match &field.source {
        FieldSource::Header(name) if matches!(name.as_str(), "cookie" | "set-cookie" | "host") => None,
        FieldSource::Header(name) if is_one => Some(format!("header {name}")),
        FieldSource::Query(name) => Some(format!("query {name}")),
        FieldSource::Cookie(name) => Some(format!("cookie {name}")),
        FieldSource::Form(name) => Some(format!("form {name}")),
        FieldSource::Bearer => Some("bearer".into()),
        FieldSource::Json(path) => in_json("json", path),
        // A claim that is named by a URL has dots that are no steps.
        FieldSource::Claim { name, .. } if name.contains(':') => in_json("claim", std::slice::from_ref(name)),
        FieldSource::Claim { path, .. } => in_json("claim", path),
        FieldSource::Proto(path) => proto_key(path),
        _ => None,
    }
}

fn proto_key(path: &ProtoPath) -> Option<String> {
    let mut numbers = Vec::new();
    for (step, selector) in &path.steps {
        if step.is_map() || selector.as_deref().is_some_and(|selector| selector != "*") {
            return None;
        }
        numbers.push(step.number().to_string());
    }
    Some(format!("proto {}{}", numbers.join("."), reading(&path.steps.last()?.0)?))
}

/// How a key ends for a protobuf field of this type. `None` for the types whose value cannot be told from the wire.
pub fn reading(field: &FieldDescriptor) -> Option<&'static str> {
    match (field.kind(), field.is_packed()) {
        (Kind::String | Kind::Bytes, _) => Some(""),
        (Kind::Int32 | Kind::Int64 | Kind::Uint32 | Kind::Uint64, true) => Some(" packed"),
        (Kind::Int32 | Kind::Int64 | Kind::Uint32 | Kind::Uint64 | Kind::Fixed32 | Kind::Fixed64, false) => {
            Some("")
        }
        (Kind::Float, false) => Some(" float"),
        (Kind::Double, false) => Some(" double"),
        _ => None,
    }
}

impl Observed {
    /// The API that the request is under `apis`. A `where` cannot be decided from digests.
    pub fn recognise(&self, apis: &Apis) -> Option<Recognised> {
        let Target { method, host, path, .. } = &self.target;
        match host {
            Some(host) => apis.recognise(method, &[host], path),
            None => apis.recognise(method, &[], path).or_else(|| apis.recognise_on_any_host(method, path)),
        }
    }

    /// `false` if the sidecar has seen each value of `content`, and found none trivial. `0.0` spells a number that is.
    pub fn may_be_trivial(&self, content: &Content) -> bool {
        let seen = self.seen.values().flat_map(|values| values.elements.iter().flatten());
        let telling = seen.filter(|marked| !marked.trivial && marked.spells.is_none());
        let telling: HashSet<&[u8]> =
            telling.filter_map(|marked| Some(marked.value.as_ref()?.as_bytes())).collect();
        content.scalars().any(|value| !telling.contains(value.text()))
    }

    /// What a sidecar would have recorded for `field`, as far as that can be known.
    pub fn read(&self, field: &Field, route: Option<(&Apis, Recognised)>) -> Content<'static> {
        let keeps_value = |word: &Refinement| {
            matches!(word, Refinement::Default(_) | Refinement::Unreadable(_) | Refinement::Present)
        };
        let content = match (&field.source, key_of(field)) {
            _ if !field.refinements.iter().all(keeps_value) => None,
            (FieldSource::Path(name), _) => route.and_then(|route| self.segment(name, route)),
            (FieldSource::Proto(path), Some(key)) => Some(self.proto(&key, path, field.is_list())),
            (_, Some(key)) => Some(self.at_key(&key, field.is_list())),
            (_, None) => None,
        };
        content.map_or(Content::Unrecorded, |content| Refiner::new(field, &[]).apply(content))
    }

    fn segment(&self, name: &str, (apis, found): (&Apis, Recognised)) -> Option<Content<'static>> {
        let value = apis.path_value(found, name, &self.target.path);
        let place =
            path_segments(&self.target.path).iter().position(|segment| Some(&**segment) == value.text())?;
        Some(self.seen.get(&format!("path {place}"))?.content(false))
    }

    fn has_key_under(&self, prefix: &str) -> bool {
        self.seen.range(prefix.to_owned()..).next().is_some_and(|(key, _)| key.starts_with(prefix))
    }

    /// Why the keys of a whole source are missing, if the recording says so.
    fn failure_of_source(&self, key: &str) -> Option<Content<'static>> {
        let word = key.split(' ').next()?;
        let is_in_body = matches!(word, "json" | "form" | "proto");
        self.seen.get(word).or_else(|| self.seen.get("body").filter(|_| is_in_body))?.failure()
    }

    fn at_key(&self, key: &str, is_list: bool) -> Content<'static> {
        let of_elements = || self.seen.get(&format!("{key}/*")).filter(|_| is_list);
        if let Some(values) = self.seen.get(key).or_else(of_elements) {
            return values.content(is_list);
        }
        if let Some(failure) = self.failure_of_source(key) {
            return failure;
        }
        // Only scalars are recorded, and the elements of an array only all together.
        let has_index = key.split('/').skip(1).any(|step| step.parse::<usize>().is_ok());
        if has_index || self.has_key_under(&format!("{key}/")) {
            return Content::Unrecorded;
        }
        let Some((holder, _)) = key.split_once("/*") else { return Content::Absent };
        match self.seen.get(&format!("{holder}/*")) {
            Some(values) if values.elements.is_empty() => Content::list([]),
            _ if self.has_key_under(&format!("{holder}/*")) => Content::list([None]),
            // `*` stands for the members of an object here.
            _ if self.has_key_under(&format!("{holder}/")) => Content::Unrecorded,
            _ => Content::Absent,
        }
    }

    /// A proto3 scalar that is not on the wire has its default. For a number, the digest of that is not known.
    fn proto(&self, key: &str, path: &ProtoPath, is_list: bool) -> Content<'static> {
        let Some((last, _)) = path.steps.last() else { return Content::Unrecorded };
        let default = || match last.kind() {
            _ if last.supports_presence() => Content::Absent,
            Kind::String | Kind::Bytes => Content::One(Scalar::from_text(Vec::new())),
            _ => Content::Unrecorded,
        };
        let Some(values) = self.seen.get(key) else {
            return match self.failure_of_source(key) {
                Some(failure) => failure,
                None if self.is_opaque_on_the_way(key) => Content::Unrecorded,
                None if is_list => Content::list([]),
                None => default(),
            };
        };
        if !is_list || values.failure().is_some() {
            return values.content(is_list);
        }
        let mut list = policy_lang::List::default();
        for element in &values.elements {
            match element.as_ref().map_or_else(default, |marked| Content::One(scalar(marked))) {
                _ if element.is_none() && last.is_list() => {}
                Content::Unrecorded => return Content::Unrecorded,
                content => list.add(&content),
            }
        }
        list.into()
    }

    /// Whether a message on the way to `key`, or a packed list at its end, was taken for something else.
    fn is_opaque_on_the_way(&self, key: &str) -> bool {
        let mut holders = key.rmatch_indices(['.', ' ']).map(|(end, _)| &key[..end]);
        let is_packed = key.ends_with(" packed");
        holders.any(|holder| {
            self.seen.contains_key(holder) && (is_packed || !self.has_key_under(&format!("{holder}.")))
        })
    }
}
