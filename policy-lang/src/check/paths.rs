//! Checks the string after a source: a header's name, or a path into JSON or protobuf.

use super::routes::{grpc_name, no_such_method};
use super::sources::Context;
use crate::api::{ProtoPath, Selection, Side};
use crate::diagnostic::Problem;
use crate::foreign::{self, json_path::Document};
use crate::limits;
use crate::syntax::ast::{self, Word};
use crate::text::quoted;

pub(super) fn header_name(written: &Word) -> Result<String, Problem> {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if written.text.len() > limits::NAME_BYTES || !written.text.bytes().all(is_token) {
        let help = format!("write at most {} characters, with no colon and no spaces", limits::NAME_BYTES);
        return Err(Problem::error(written.span, "this is not a header name").help(help));
    }
    Ok(written.text.to_ascii_lowercase())
}

/// `kind` is the word before the path.
pub(super) fn json_path(kind: &Word, written: &Word, selection: Selection) -> Result<Vec<String>, Problem> {
    let text = &written.text;
    let segments: Vec<String> = match text.strip_prefix('/') {
        Some(pointer) => pointer.split('/').map(|key| key.replace("~1", "/").replace("~0", "~")).collect(),
        None if text.is_empty() => Vec::new(),
        None if text.starts_with("$.") || text.contains('[') || text.split('.').any(str::is_empty) => {
            let help = "write a dotted path such as \"items.0.sku\", or a JSON Pointer such as \"/a.b/0\"";
            let problem = Problem::error(written.span, "this is not a JSON path");
            return Err(match foreign::json_path::rewritten(text, Document::Body) {
                Some(mended) if selection == Selection::One && foreign::json_path::has_wildcard(&mended) => {
                    problem
                        .write(kind.span.to(written.span), format!("each {} {}", kind.text, quoted(&mended)))
                }
                Some(mended) => problem.write(written.span, quoted(&mended)),
                None => problem
                    .help(help)
                    .help("a path has no filters: read a list with `each`, and put a condition on it"),
            });
        }
        None => text.split('.').map(str::to_owned).collect(),
    };
    within_depth(written, &segments, selection).map(|()| segments)
}

fn within_depth(path: &Word, segments: &[impl AsRef<str>], selection: Selection) -> Result<(), Problem> {
    let past = |limit, what| Err(Problem::past_limit(path.span, limit, what).help("read a shallower field"));
    let deep = segments.iter().skip_while(|segment| segment.as_ref() != "**").count();
    if segments.len() > limits::PATH_SEGMENTS {
        past(limits::PATH_SEGMENTS, "segments")
    } else if selection != Selection::One && deep > limits::DEEP_SEGMENTS {
        past(limits::DEEP_SEGMENTS, "segments from `**` on")
    } else {
        Ok(())
    }
}

/// The path, and the part of it that goes on in the JSON of what it leads to.
pub(super) fn proto_path(
    context: &Context,
    path: &Word,
    selection: Selection,
) -> Result<(ProtoPath, Option<Vec<String>>), Problem> {
    let Context { side, api, schemas, .. } = *context;
    within_depth(path, &Vec::from_iter(path.text.split('.')), selection)?;
    let message_of = |route: &ast::Route| {
        if route.method.text != "grpc" {
            let problem =
                Problem::error(path.span, "`proto` reads gRPC messages").also(route.method.span, "not gRPC");
            return Err(problem.help("declare the route as `grpc \"package.Service/Method\"`"));
        }
        let method = schemas.method(grpc_name(route)).ok_or_else(|| no_such_method(route, schemas))?;
        Ok(if side == Side::Call { method.input() } else { method.output() })
    };
    let mut messages = api.routes.iter().map(message_of).collect::<Result<Vec<_>, _>>()?;
    messages.dedup_by(|a, b| a.full_name() == b.full_name());
    let [message] = <[_; 1]>::try_from(messages).map_err(|_| {
        Problem::error(path.span, "the routes of this API have different messages")
            .help("declare an API for each")
    })?;
    ProtoPath::resolve(message, path, selection != Selection::One)
}
