//! The operations of a document, in one form for versions 2.0 and 3.

use policy_lang::text::printable;

use super::document::{Document, Node};
use super::shape::Schemas;
use super::template::Template;

const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];
const ANY_METHOD: &str = "x-amazon-apigateway-any-method";
/// Different base paths of one operation.
const MAX_BASES: usize = 8;

pub struct Operation<'d> {
    /// As a route writes it.
    pub method: String,
    /// As the document writes it, without a base path.
    pub path: &'d str,
    /// One for each base path. There is at least one.
    pub templates: Vec<Template>,
    pub id: Option<String>,
    pub summary: Option<String>,
    pub tags: Vec<&'d str>,
    pub parameters: Vec<Parameter<'d>>,
    pub bodies: Vec<Body<'d>>,
    pub responses: Vec<Response<'d>>,
    pub credentials: Vec<Credential>,
    /// Its body or some of its parameters are behind a reference that could not be followed.
    pub is_incomplete: bool,
}

pub struct Parameter<'d> {
    pub name: String,
    /// `path`, `query`, `header`, `cookie` or `form`.
    pub place: String,
    pub schemas: Schemas<'d>,
    pub style: Style,
}

/// How an array or an object is written in a parameter.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    /// `id=1&id=2`, and the members of an object as parameters of their own.
    Exploded,
    Joined(char),
    /// `filter[owner]=ann`
    Brackets,
    Json,
}

pub struct Body<'d> {
    pub media_type: String,
    pub schemas: Schemas<'d>,
    /// The whole entry, which may say how a form's fields are written.
    pub node: Node<'d>,
}

pub struct Response<'d> {
    pub status: &'d str,
    pub headers: Vec<&'d str>,
    pub bodies: Vec<Body<'d>>,
    pub is_incomplete: bool,
}

#[derive(PartialEq, Eq)]
pub enum Credential {
    Bearer {
        is_jwt: bool,
    },
    /// `place` is as in [`Parameter`].
    Key {
        place: String,
        name: String,
    },
}

#[derive(Default)]
pub struct Operations<'d> {
    pub list: Vec<Operation<'d>>,
    /// Those that no route can stand for, each with the cause.
    pub left_out: Vec<String>,
}

impl Body<'_> {
    pub fn is_json(&self) -> bool {
        let essence = self.media_type.split(';').next().unwrap_or_default().trim();
        essence.ends_with("/json") || essence.ends_with("+json") || essence.ends_with("/*")
    }

    pub fn is_form(&self) -> bool {
        ["application/x-www-form-urlencoded", "multipart/form-data"]
            .iter()
            .any(|form| self.media_type.starts_with(form))
    }
}

impl<'d> Operations<'d> {
    /// `base` takes the place of the base paths that the document gives.
    pub fn of(document: &'d Document, base: Option<&str>) -> Operations<'d> {
        let (root, mut all) = (document.root(), Operations::default());
        let paths = root.members("paths").chain(root.members("x-ms-paths"));
        for (path, item) in paths.filter(|(path, _)| !path.starts_with("x-")) {
            let Some(item) = item.resolved() else {
                all.left_out.push(format!("{}: its `$ref` cannot be followed", printable(path)));
                continue;
            };
            let keys = item.value.as_object().into_iter().flat_map(|members| members.keys());
            for key in keys.filter(|key| METHODS.contains(&&*key.to_ascii_lowercase()) || *key == ANY_METHOD)
            {
                let method = if key == ANY_METHOD { "ANY".to_owned() } else { key.to_ascii_uppercase() };
                let node = item.get(key).ok_or_else(|| "its `$ref` cannot be followed".to_owned());
                match node.and_then(|node| Place { document, item, node }.operation(&method, path, base)) {
                    Ok(operation) => all.list.push(operation),
                    Err(cause) => all.left_out.push(printable(&format!("{method} {path}: {cause}"))),
                }
            }
        }
        all
    }
}

/// An operation with all that it inherits from.
struct Place<'d> {
    document: &'d Document,
    item: Node<'d>,
    node: Node<'d>,
}

impl<'d> Place<'d> {
    fn operation(&self, method: &str, path: &'d str, base: Option<&str>) -> Result<Operation<'d>, String> {
        let written: Vec<Option<Node>> =
            self.node.items("parameters").chain(self.item.items("parameters")).map(Node::resolved).collect();
        let (mut parameters, mut bodies): (Vec<Parameter>, Vec<Body>) = (Vec::new(), Vec::new());
        for &node in written.iter().flatten() {
            let Some(own) = self.parameter(node) else { continue };
            if own.place == "body" {
                bodies.push(Body {
                    media_type: self.swagger_media_type("consumes"),
                    schemas: own.schemas,
                    node,
                });
            } else if !parameters.iter().any(|known| known.name == own.name && known.place == own.place) {
                parameters.push(own);
            }
        }
        bodies.extend(self.node.get("requestBody").into_iter().flat_map(content));
        let spans_segments = |name: &str| {
            let mut same =
                written.iter().flatten().filter(|node| node.text("name").is_some_and(|own| own == name));
            same.any(|node| node.flag("x-multi-segment") == Some(true))
        };
        let bases = base.map_or_else(|| self.bases(), |base| vec![base.to_owned()]);
        let templates = bases.iter().map(|base| Template::parse(&format!("/{base}/{path}"), spans_segments));
        Ok(Operation {
            method: method.to_owned(),
            path,
            templates: templates.collect::<Result<_, _>>()?,
            id: self.node.text("operationId"),
            summary: self.node.text("summary"),
            tags: self.node.strings("tags"),
            parameters,
            bodies,
            responses: self
                .node
                .members("responses")
                .map(|(status, node)| self.response(status, node))
                .collect(),
            credentials: self.credentials(),
            is_incomplete: written.iter().any(Option::is_none)
                || self.node.written("requestBody").is_some_and(|body| body.resolved().is_none()),
        })
    }

    fn bases(&self) -> Vec<String> {
        let root = self.document.root();
        let nearest =
            [self.node, self.item, root].into_iter().find(|node| node.items("servers").next().is_some());
        let mut bases = Vec::new();
        for base in nearest.into_iter().flat_map(|node| node.items("servers")).flat_map(base_paths) {
            if !bases.contains(&base) && bases.len() < MAX_BASES {
                bases.push(base);
            }
        }
        if bases.is_empty() {
            bases.push(root.text("basePath").unwrap_or_default());
        }
        bases
    }

    fn parameter(&self, node: Node<'d>) -> Option<Parameter<'d>> {
        let place = node.text("in")?.to_ascii_lowercase().replace("formdata", "form");
        let name = node.text("name").unwrap_or_default();
        if let Some(body) = content(node).into_iter().next() {
            let style = if body.is_json() { Style::Json } else { Style::Exploded };
            return Some(Parameter { name, place, schemas: body.schemas, style });
        }
        let style = match node.text("collectionFormat").as_deref() {
            _ if !self.document.is_swagger() => style_of(node, matches!(&*place, "query" | "cookie")),
            Some("multi") => Style::Exploded,
            Some("ssv") => Style::Joined(' '),
            Some("tsv") => Style::Joined('\t'),
            Some("pipes") => Style::Joined('|'),
            _ => Style::Joined(','),
        };
        // In 2.0 a parameter is its own schema.
        Some(Parameter { name, place, schemas: vec![node.written("schema").unwrap_or(node)], style })
    }

    fn response(&self, status: &'d str, written: Node<'d>) -> Response<'d> {
        let Some(node) = written.resolved() else {
            return Response { status, headers: Vec::new(), bodies: Vec::new(), is_incomplete: true };
        };
        let mut bodies = content(node);
        if let Some(schema) = node.written("schema") {
            bodies.push(Body {
                media_type: self.swagger_media_type("produces"),
                schemas: vec![schema],
                node,
            });
        }
        Response {
            status,
            headers: node.members("headers").map(|(name, _)| name).collect(),
            bodies,
            is_incomplete: false,
        }
    }

    /// JSON, unless the list at `key` has only other types.
    fn swagger_media_type(&self, key: &str) -> String {
        let listed = [self.node, self.document.root()].map(|node| node.strings(key));
        match listed.iter().find(|types| !types.is_empty()) {
            Some(types) if !types.iter().any(|one| one.contains("json") || one.ends_with("/*")) => {
                types[0].to_ascii_lowercase()
            }
            _ => "application/json".to_owned(),
        }
    }

    fn credentials(&self) -> Vec<Credential> {
        let root = self.document.root();
        let holder = if self.node.written("security").is_some() { self.node } else { root };
        let mut credentials = Vec::new();
        for name in
            holder.items("security").filter_map(|choice| choice.value.as_object()).flat_map(|all| all.keys())
        {
            let found = security_schemes(self.document).and_then(|schemes| credential(schemes.get(name)?));
            credentials.extend(found.filter(|found| !credentials.contains(found)));
        }
        credentials
    }
}

pub fn security_schemes(document: &Document) -> Option<Node<'_>> {
    document
        .root()
        .get("securityDefinitions")
        .or_else(|| document.root().get("components")?.get("securitySchemes"))
}

fn credential(scheme: Node) -> Option<Credential> {
    let says =
        |key: &str, word: &str| scheme.text(key).is_some_and(|text| text.to_ascii_lowercase().contains(word));
    match &*scheme.text("type")? {
        "apiKey" => Some(Credential::Key { place: scheme.text("in")?, name: scheme.text("name")? }),
        "http" if says("scheme", "bearer") => {
            Some(Credential::Bearer { is_jwt: says("bearerFormat", "jwt") })
        }
        "http" | "basic" => {
            Some(Credential::Key { place: "header".to_owned(), name: "authorization".to_owned() })
        }
        "oauth2" => Some(Credential::Bearer { is_jwt: false }),
        "openIdConnect" => Some(Credential::Bearer { is_jwt: true }),
        _ => None,
    }
}

fn content(node: Node<'_>) -> Vec<Body<'_>> {
    let body = |(media_type, node): (&str, _)| Body {
        media_type: media_type.to_ascii_lowercase(),
        schemas: Vec::from_iter(Node::written(node, "schema")),
        node,
    };
    node.members("content").map(body).collect()
}

/// Of a parameter of version 3, or of a form's field.
pub fn style_of(node: Node, is_form_by_default: bool) -> Style {
    let style = node.text("style");
    let explodes =
        node.flag("explode").unwrap_or(style.as_ref().map_or(is_form_by_default, |style| style == "form"));
    match style.as_deref() {
        Some("deepObject") => Style::Brackets,
        _ if explodes && is_form_by_default => Style::Exploded,
        Some("spaceDelimited") => Style::Joined(' '),
        Some("pipeDelimited") => Style::Joined('|'),
        _ => Style::Joined(','),
    }
}

/// The different paths that a server's URL has with the values in its variables' `enum`. That of the defaults is first.
fn base_paths(server: Node) -> Vec<String> {
    let Some(url) = server.text("url") else { return Vec::new() };
    let (mut paths, mut urls) = (vec![base_path(server, url.clone())], vec![url]);
    for (name, variable) in server.members("variables").take(MAX_BASES) {
        for url in urls.clone() {
            for value in variable.strings("enum") {
                let url = url.replacen(&format!("{{{name}}}"), value, MAX_BASES);
                let path = base_path(server, url.clone());
                if paths.len() < MAX_BASES && !paths.contains(&path) {
                    paths.push(path);
                    urls.push(url);
                }
            }
        }
    }
    paths
}

/// The path of a server's `url`, with each variable that is left in it at its default.
fn base_path(server: Node, mut url: String) -> String {
    for (name, variable) in server.members("variables") {
        if let Some(default) = variable.text("default") {
            url = url.replacen(&format!("{{{name}}}"), &default, MAX_BASES);
        }
    }
    let (first, after_first) = url.split_once('/').unwrap_or((&url, ""));
    let path = match url.split_once("//") {
        Some((scheme, rest)) if !scheme.contains('/') => rest.split_once('/').map_or("", |(_, path)| path),
        // A host without its scheme, or a variable that stands for one.
        _ if first.contains(['.', ':', '{']) || first == "localhost" => after_first,
        _ => &url,
    };
    path.trim_matches('/').to_owned()
}
