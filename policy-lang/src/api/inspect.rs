//! Routes, sources and schemas, for tools that compare declarations or help to write them.

use std::sync::Arc;

use prost_reflect::MethodDescriptor;

use super::route::Segment;
use super::schema::Schemas;
use super::{ApiId, Apis, Field, Files};
use crate::source::Span;
use crate::syntax::ast::Word;

/// What a route matches, whichever way it is written.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RouteShape {
    /// `None` for `ANY`.
    pub method: Option<String>,
    pub host: Option<String>,
    pub segments: Vec<SegmentShape>,
    pub is_grpc: bool,
    /// The source after `where`, and its constant with whether that is a number.
    pub selector: Option<(Vec<String>, String, bool)>,
}

/// In the order in which they are tried.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum SegmentShape {
    Literal(Vec<u8>),
    One(String),
    Rest(String),
}

impl Apis {
    #[doc(hidden)]
    pub fn route_shapes(&self, api: ApiId) -> Vec<RouteShape> {
        let segment = |segment: &Segment| match segment {
            Segment::Literal(text) => SegmentShape::Literal(text.clone()),
            Segment::One(name) => SegmentShape::One(name.clone()),
            Segment::Rest(name) => SegmentShape::Rest(name.clone()),
        };
        let shapes = self[api].routes.iter().map(|route| RouteShape {
            method: route.method.clone(),
            host: route.host.clone(),
            segments: route.segments.iter().map(segment).collect(),
            is_grpc: route.grpc,
            selector: route.selector.as_ref().map(|by| {
                (
                    self.source_shape(&self.selectors[by.field]),
                    by.constant.text.clone(),
                    by.constant.is_number,
                )
            }),
        });
        shapes.collect()
    }

    /// What a field reads. Two fields with the same words have the same value in every message.
    #[doc(hidden)]
    pub fn source_shape(&self, field: &Field) -> Vec<String> {
        field.canonical(&self.issuers)
    }
}

/// The schemas of files that may not compile as a whole.
#[derive(Default)]
pub struct Imports(Schemas);

impl Imports {
    /// Takes in `import "path"` of the file named `importer`, and tells whether it could.
    pub fn add(&mut self, files: &Arc<dyn Files>, importer: &str, path: &str) -> bool {
        self.0.import(files, importer, &Word { text: path.to_owned(), span: Span::default() }).is_ok()
    }

    pub fn method(&self, route: &str) -> Option<MethodDescriptor> {
        self.0.method(route)
    }

    /// Every `package.Service/Method`.
    pub fn routes(&self) -> Vec<String> {
        self.0.routes()
    }
}
