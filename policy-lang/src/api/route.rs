//! One route, and a request's path as the service would see it.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use super::Apis;
use crate::syntax::ast::Constant;
use crate::{Value, limits};

#[derive(Clone, Debug)]
pub(crate) struct Route {
    /// `None` for `ANY`.
    pub method: Option<String>,
    /// In lower case.
    pub host: Option<String>,
    pub segments: Vec<Segment>,
    pub grpc: bool,
    pub selector: Option<Selector>,
}

/// A route's `where`.
#[derive(Clone, Debug)]
pub(crate) struct Selector {
    /// A place among [`Apis::selectors`].
    pub field: usize,
    pub constant: Constant,
}

#[derive(Clone, Debug)]
pub(crate) enum Segment {
    /// Decoded and in lower case.
    Literal(Vec<u8>),
    One(String),
    Rest(String),
}

impl Route {
    pub fn parse_path(path: &str) -> Result<Vec<Segment>, String> {
        if !path.starts_with('/') {
            return Err("a path starts with `/`; name the host with `on \"…\"`".into());
        }
        if let Some(sign) = path.chars().find(|c| matches!(c, '?' | '#' | ';')) {
            return Err(format!(
                "`{sign}` is never part of a matched path; read parameters with a `query` field"
            ));
        }
        let mut segments: Vec<Segment> = Vec::new();
        for text in path.split('/').filter(|text| !text.is_empty()) {
            if matches!(segments.last(), Some(Segment::Rest(_))) {
                return Err("`{*name}` takes the rest of the path, so it has to come last".into());
            }
            if segments.len() == limits::PATH_SEGMENTS {
                return Err(format!("it is past the limit of {} segments", limits::PATH_SEGMENTS));
            }
            let segment = Segment::parse(text)?;
            if let Some(name) = segment.name().filter(|&name| segments.iter().any(|s| s.name() == Some(name)))
            {
                return Err(format!("`{{{name}}}` is there twice; rename one"));
            }
            segments.push(segment);
        }
        Ok(segments)
    }

    pub fn binds(&self, name: &str) -> bool {
        self.segments.iter().any(|segment| segment.name() == Some(name))
    }

    pub fn value<'p>(&self, name: &str, path: &'p str) -> Value<'p> {
        let Some(at) = self.segments.iter().position(|s| s.name() == Some(name)) else {
            return Value::Absent;
        };
        let mut taken = segments(path).into_iter().skip(at);
        match self.segments[at] {
            Segment::Rest(_) => Value::owned(taken.collect::<Vec<_>>().join(&b'/')),
            _ => taken.next().map_or(Value::Absent, Value::Text),
        }
    }

    /// What the route matches, in words that never change: fingerprints are made of them.
    pub fn canonical(&self) -> String {
        let method = if self.grpc { "grpc" } else { self.method.as_deref().unwrap_or("ANY") };
        let mut text = format!("{method} {}", self.host.as_deref().unwrap_or(""));
        for segment in &self.segments {
            text += &match segment {
                Segment::Literal(bytes) => {
                    format!(
                        "/{}",
                        percent_encoding::percent_encode(bytes, percent_encoding::NON_ALPHANUMERIC)
                    )
                }
                Segment::One(name) => format!("/{{{name}}}"),
                Segment::Rest(name) => format!("/{{*{name}}}"),
            };
        }
        text
    }

    /// The same, with its `where`.
    pub fn canonical_with_selector(&self, apis: &Apis) -> String {
        let mut text = self.canonical();
        if let Some(Selector { field, constant }) = &self.selector {
            let source = apis.selectors[*field].canonical(&apis.issuers);
            text += &format!(" where {}", serde_json::json!([source, constant.text, constant.is_number]));
        }
        text
    }
}

impl Segment {
    fn parse(text: &str) -> Result<Segment, String> {
        let is_name =
            |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || "_-".contains(c));
        match text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')) {
            Some(name) if is_name(name) => Ok(Segment::One(name.into())),
            Some(name) if name.strip_prefix('*').is_some_and(is_name) => Ok(Segment::Rest(name[1..].into())),
            _ if text.contains(['{', '}', '*']) => Err(format!(
                "`{text}` is no segment; write `{{name}}` for one whole segment or `{{*name}}` for the rest"
            )),
            _ => match &*Cow::from(percent_decode_str(text)) {
                b"." | b".." => {
                    Err("dot segments are resolved before matching; write the resolved path".into())
                }
                decoded => Ok(Segment::Literal(lower_case(decoded).into_owned())),
            },
        }
    }

    fn name(&self) -> Option<&str> {
        match self {
            Segment::Literal(_) => None,
            Segment::One(name) | Segment::Rest(name) => Some(name),
        }
    }
}

/// The decoded segments of `path`, without parameters, empty segments and dot segments.
pub fn segments(path: &str) -> SmallVec<[Cow<'_, [u8]>; 8]> {
    let mut segments = SmallVec::new();
    for raw in path.as_bytes().split(|&byte| byte == b'/') {
        let bare = raw.split(|&byte| byte == b';').next().unwrap_or(raw);
        let decoded = Cow::from(percent_encoding::percent_decode(bare));
        match &*decoded {
            b"" | b"." => {}
            b".." => drop(segments.pop()),
            _ => segments.push(decoded),
        }
    }
    segments
}

/// `path` as the servers see it that decode before they split, or that split at backslashes. Also whether
/// a `..` comes to light that way. `None` when all servers see the same segments.
pub(crate) fn split_after_decoding(path: &str) -> Option<(String, bool)> {
    if !path.bytes().any(|byte| matches!(byte, b'%' | b'\\')) {
        return None;
    }
    let opened = |segment: &str| {
        ["%2f", "%2F", "%5c", "%5C", "\\"]
            .iter()
            .fold(segment.to_owned(), |text, slash| text.replace(slash, "/"))
    };
    let is_up = |part: &str| percent_decode_str(part.split(';').next().unwrap_or(part)).eq(*b"..");
    let climbs =
        path.split('/').map(opened).any(|segment| segment.contains('/') && segment.split('/').any(is_up));
    Some((opened(path), climbs)).filter(|(other, _)| other != path)
}

pub(crate) fn lower_case(segment: &[u8]) -> Cow<'_, [u8]> {
    if segment.iter().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        return Cow::Borrowed(segment);
    }
    Cow::Owned(
        str::from_utf8(segment).map_or_else(|_| segment.to_ascii_lowercase(), |s| s.to_lowercase().into()),
    )
}

/// `authority` without its user and port.
pub fn host_of(authority: &str) -> &str {
    let host = authority.rsplit('@').next().unwrap_or(authority);
    match host.strip_prefix('[') {
        Some(bracketed) => bracketed.split(']').next().unwrap_or(bracketed),
        None => host.split(':').next().unwrap_or(host),
    }
}

/// Whether `on "name"` covers `authority`: the same host, or one that goes on with a dot or with junk.
pub fn host_matches(name: &str, authority: &str) -> bool {
    host_of(authority).as_bytes().split_at_checked(name.len()).is_some_and(|(start, rest)| {
        start.eq_ignore_ascii_case(name.as_bytes())
            && !rest.first().is_some_and(|next| next.is_ascii_alphanumeric() || b"-_".contains(next))
    })
}
