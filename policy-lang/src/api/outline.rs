//! The declarations as they are written, for the tools that compare them with a request or with another description.
//!
//! A sidecar has no use for this, so a [`Program`] does not keep it, and the files are parsed again.

use super::route::{self, Route, Segment};
use super::{ApiId, Side};
use crate::diagnostic::{Problem, Report, Warning};
use crate::source::{Location, Span};
use crate::syntax::ast::{self, Item};
use crate::text::quoted;
use crate::{Program, limits, syntax};

#[derive(Debug)]
#[non_exhaustive]
pub struct DeclaredApi {
    pub id: ApiId,
    pub routes: Vec<DeclaredRoute>,
    /// Without `status` and `ok`.
    pub fields: Vec<DeclaredField>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct DeclaredRoute {
    pub api: ApiId,
    /// `None` for `ANY`.
    pub method: Option<String>,
    pub host: Option<String>,
    pub path: Vec<PathPart>,
    pub is_grpc: bool,
    pub selector: Option<DeclaredSelector>,
    /// All of it, as in `GET "/users/{id}" on "db"`.
    pub text: String,
    pub mark: Mark,
}

/// A route's `where`.
#[derive(Debug)]
#[non_exhaustive]
pub struct DeclaredSelector {
    /// A place among [`Apis::selectors`](super::Apis::selectors).
    pub field: usize,
    /// As in `json "method"`.
    pub source: String,
    pub constant: String,
    pub mark: Mark,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct DeclaredField {
    pub side: Side,
    /// Among [`Api::fields`](super::Api::fields).
    pub place: usize,
    /// Of its source.
    pub mark: Mark,
}

/// One segment of a route.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathPart {
    /// Decoded and in lower case.
    Literal(String),
    /// `{name}`
    One(String),
    /// `{*name}`
    Rest(String),
}

/// A stretch of a program's files.
#[derive(Clone, Copy, Debug)]
pub struct Mark(Span);

/// A warning that a tool has found.
pub struct Objection {
    pub warning: Warning,
    pub mark: Mark,
    pub message: String,
    pub help: Option<String>,
}

impl PathPart {
    /// The segments of a route's `path`, or why it is not valid.
    pub fn of_route(path: &str) -> Result<Vec<PathPart>, String> {
        Ok(Route::parse_path(path)?.iter().map(PathPart::of).collect())
    }

    /// The segments of a request's `path`, as they are compared with those of a route.
    pub fn of_request(path: &str) -> Vec<String> {
        let compared = |segment: &[u8]| String::from_utf8_lossy(&route::lower_case(segment)).into_owned();
        route::segments(path).iter().map(|segment| compared(segment)).collect()
    }

    fn of(segment: &Segment) -> PathPart {
        match segment {
            Segment::Literal(text) => PathPart::Literal(String::from_utf8_lossy(text).into_owned()),
            Segment::One(name) => PathPart::One(name.clone()),
            Segment::Rest(name) => PathPart::Rest(name.clone()),
        }
    }
}

#[doc(hidden)]
impl super::Recognised {
    /// The place of its route among [`DeclaredApi::routes`].
    pub fn route(self) -> usize {
        self.route as usize
    }
}

#[doc(hidden)]
impl Program {
    /// In the order of [`Apis::iter`](super::Apis::iter).
    pub fn declarations(&self) -> Vec<DeclaredApi> {
        let items = syntax::parse(self.sources(), &mut Report::default());
        let written =
            items.iter().filter_map(|item| if let Item::Api(api) = item { Some(api) } else { None });
        let mut declared = Vec::new();
        for ((id, api), written) in self.apis().iter().zip(written) {
            let routes = api.routes.iter().zip(&written.routes);
            let field = |field: &ast::Field| {
                let place = api.field(field.side, &field.name.text).ok()?;
                Some(DeclaredField { side: field.side, place, mark: mark_of(&field.source)? })
            };
            declared.push(DeclaredApi {
                id,
                routes: routes.map(|(route, written)| self.declared_route(id, route, written)).collect(),
                fields: written.fields.iter().filter_map(field).collect(),
            });
        }
        declared
    }

    /// Adds `objections` to its warnings, but for those that a comment says are on purpose.
    pub fn object(&mut self, objections: Vec<Objection>) {
        // Parsing notes those comments. Its own warnings have been given already.
        let (mut parsed, mut report) = (Report::default(), Report::default());
        syntax::parse(self.sources(), &mut parsed);
        report.on_purpose = parsed.on_purpose;
        for Objection { warning, mark: Mark(span), message, help } in objections {
            report.add(help.into_iter().fold(Problem::warning(warning, span, message), Problem::help));
        }
        self.add_warnings(report.take_warnings(self.sources()));
    }

    pub fn location_of_mark(&self, Mark(span): Mark) -> Location {
        span.locate(self.sources())
    }

    fn declared_route(&self, api: ApiId, route: &Route, written: &ast::Route) -> DeclaredRoute {
        let selector = route.selector.as_ref().zip(written.selector.as_ref()).and_then(|(own, written)| {
            let mark @ Mark(span) = mark_of(&written.source)?;
            let source = self.sources()[span.file()].text()[span.range()].to_owned();
            Some(DeclaredSelector { field: own.field, source, constant: own.constant.text.clone(), mark })
        });
        let mut text = format!("{} {}", written.method.text, quoted(&written.path.text));
        if let Some(host) = &written.host {
            text += &format!(" on {}", quoted(&host.text));
        }
        if let Some(DeclaredSelector { source, constant, .. }) = &selector {
            text += &format!(" where {source} = {}", quoted(constant));
        }
        DeclaredRoute {
            api,
            method: route.method.clone(),
            host: route.host.clone(),
            path: route.segments.iter().map(PathPart::of).collect(),
            is_grpc: route.grpc,
            selector,
            text,
            mark: Mark(written.path.span),
        }
    }
}

fn mark_of(source: &[ast::Term]) -> Option<Mark> {
    let (first, last) = (source.first()?.span(), source.last()?.span());
    Some(Mark(Span::new(first.file(), first.range().start, last.range().end)))
}

/// Whether a generated file can name a field `word`. With a capital first letter, it can name an API too.
pub fn is_plain_name(word: &str) -> bool {
    let declaration = format!("api A = GET \"/\" {{ call {word} = body }} policy p {{ call A({word} = 1) }}");
    let is_one_word =
        word.len() <= limits::NAME_BYTES && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let mut report = Report::default();
    syntax::parse(&[crate::Source::new("", declaration)], &mut report);
    is_one_word && !report.has_errors()
}
