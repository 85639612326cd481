//! Checks `api` declarations.

use crate::api::route::{Route, Segment};
use crate::api::schema::Schemas;
use crate::api::{Api, ApiId, Apis, Field, FieldSource, ProtoPath, Side};
use crate::diagnostic::{Problem, Report};
use crate::syntax::ast::{self, Word};
use crate::{limits, syntax};

const METHODS: [&str; 10] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "ANY", "grpc"];
/// The methods of WebDAV, caches and the like. Any other gets a warning, since a typo would match nothing.
const RARE_METHODS: &str = "ACL BAN BIND CHECKIN CHECKOUT COPY LABEL LINK LIST LOCK MERGE MKACTIVITY MKCALENDAR \
    MKCOL MKWORKSPACE MOVE NOTIFY PROPFIND PROPPATCH PURGE QUERY REBIND REPORT SEARCH SUBSCRIBE UNBIND \
    UNCHECKOUT UNLINK UNLOCK UNSUBSCRIBE UPDATE";

pub(crate) fn check(declared: &[ast::Api], schemas: &Schemas, report: &mut Report) -> Apis {
    let mut apis = Apis::default();
    super::unique(declared.iter().map(|api| &api.name), "APIs", report);
    for (index, written) in declared.iter().enumerate() {
        let id = ApiId(index as u32);
        apis.by_name.insert(written.name.text.clone(), id);
        apis.list.push(api(written, schemas, report));
        if apis[id].routes.len() < written.routes.len() {
            continue;
        }
        for (number, route) in written.routes.iter().enumerate() {
            if let Err((other, other_number)) = apis.router.insert(&apis.list, id, number) {
                let other = &declared[other.index()];
                let message =
                    format!("`{}` and `{}` have the same route", written.name.text, other.name.text);
                let problem = Problem::error(route.path.span, message)
                    .also(other.routes[other_number].path.span, "the other one")
                    .help("a request is at most one API: merge them, or tell them apart with `on \"host\"`");
                report.add(problem);
            }
        }
    }
    apis
}

fn api(written: &ast::Api, schemas: &Schemas, report: &mut Report) -> Api {
    let name = &written.name;
    if syntax::is_keyword(&name.text) {
        let problem =
            Problem::error(name.span, format!("`{}` is a keyword, so it cannot name an API", name.text));
        report.add(problem.help("start the name with a capital letter"));
    }
    let routes: Vec<Route> = written
        .routes
        .iter()
        .filter_map(|one| route(one, schemas, report).map_err(|p| report.add(p)).ok())
        .collect();
    let built_in = |name: &str, source| Field { name: name.into(), source };
    let mut fields =
        [Vec::new(), vec![built_in("status", FieldSource::Status), built_in("ok", FieldSource::Ok)]];
    for side in [Side::Call, Side::Ret] {
        super::unique(written.fields.iter().filter(|f| f.side == side).map(|f| &f.name), "fields", report);
    }
    for field in &written.fields {
        let list = &mut fields[field.side as usize];
        if list.len() == limits::FIELDS {
            let problem =
                Problem::past_limit(field.name.span, limits::FIELDS, "fields of one call or return");
            report.add(problem.help("declare only the fields that policies use"));
            break;
        }
        // A field with a bad source still gets its name, so that its uses add no errors.
        let source = source(field, written, &routes, schemas).map_err(|problem| report.add(problem));
        list.push(Field { name: field.name.text.clone(), source: source.unwrap_or(FieldSource::Body) });
    }
    let unary_reply = written
        .routes
        .iter()
        .all(|route| schemas.method(grpc_name(route)).is_some_and(|m| !m.is_server_streaming()));
    Api { name: name.text.clone(), routes, fields, unary_reply }
}

fn grpc_name(route: &ast::Route) -> &str {
    route.path.text.trim_start_matches('/')
}

fn route(written: &ast::Route, schemas: &Schemas, report: &mut Report) -> Result<Route, Problem> {
    let Word { text: method, span } = &written.method;
    let is_common = METHODS.contains(&method.as_str());
    if !is_common && !RARE_METHODS.split(' ').any(|rare| rare == method) {
        let advice = "write an upper-case HTTP method, `ANY` or `grpc`".to_owned();
        let unknown = |make: fn(_, String) -> Problem| {
            make(*span, format!("`{method}` is not a known HTTP method")).suggest(method, METHODS, advice)
        };
        if method == "CONNECT" || method.bytes().any(|byte| byte.is_ascii_lowercase()) {
            return Err(unknown(Problem::error));
        }
        report.add(unknown(Problem::warning));
    }
    let wrong_path =
        |why: String| Problem::error(written.path.span, "this route's path is not valid").help(why);
    let segments = match method.as_str() {
        "grpc" => {
            let segments = Route::parse_path(&format!("/{}", grpc_name(written))).unwrap_or_default();
            if !matches!(segments[..], [Segment::Literal(_), Segment::Literal(_)]) {
                return Err(wrong_path("write \"package.Service/Method\"".into()));
            }
            check_method_exists(written, schemas)?;
            segments
        }
        _ => Route::parse_path(&written.path.text).map_err(wrong_path)?,
    };
    let method = match method.as_str() {
        "ANY" => None,
        "grpc" => Some("POST".to_owned()),
        other => Some(other.to_owned()),
    };
    Ok(Route {
        method,
        host: written.host.as_ref().map(host).transpose()?,
        segments,
        grpc: written.method.text == "grpc",
    })
}

/// A method that its imported service lacks is a typo. A service that nothing imports may be anything.
fn check_method_exists(route: &ast::Route, schemas: &Schemas) -> Result<(), Problem> {
    let name = grpc_name(route);
    let service = |route: &str| route.split('/').next().map(str::to_owned);
    if schemas.method(name).is_none() && schemas.routes().iter().any(|known| service(known) == service(name))
    {
        return Err(no_such_method(route, schemas));
    }
    Ok(())
}

fn no_such_method(route: &ast::Route, schemas: &Schemas) -> Problem {
    let name = grpc_name(route);
    let advice = "add `import \"file.proto\"` for the file that declares it".to_owned();
    let problem = Problem::error(route.path.span, format!("no imported schema has the method `{name}`"));
    problem.suggest(name, schemas.routes().iter().map(String::as_str), advice)
}

fn host(written: &Word) -> Result<String, Problem> {
    let name = written.text.trim_end_matches('.');
    if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte)) {
        let problem = Problem::error(written.span, "this is not a host name");
        return Err(problem.help("write the bare name, as in `on \"db\"`: it matches on any port"));
    }
    Ok(name.to_ascii_lowercase())
}

fn source(
    field: &ast::Field,
    api: &ast::Api,
    routes: &[Route],
    schemas: &Schemas,
) -> Result<FieldSource, Problem> {
    let kind = field.source.text.as_str();
    let wrong = |message: String| Problem::error(field.source.span, message);
    if field.side == Side::Ret && matches!(field.name.text.as_str(), "status" | "ok") {
        let problem =
            Problem::error(field.name.span, format!("every return has `{}` built in", field.name.text));
        return Err(problem.help("give this field another name"));
    }
    if !FieldSource::KEYWORDS.contains(&kind) {
        let listed = format!("the sources are: {}", FieldSource::KEYWORDS.join(", "));
        return Err(wrong(format!("there is no source named `{kind}`")).suggest(
            kind,
            FieldSource::KEYWORDS,
            listed,
        ));
    }
    if field.side == Side::Ret && matches!(kind, "query" | "path") {
        return Err(wrong(format!("a return has no {kind}")).help("read it on the `call`"));
    }
    let argument = match (kind, &field.argument) {
        ("bearer", None) => return Ok(FieldSource::Bearer),
        ("body", None) => return Ok(FieldSource::Body),
        ("bearer" | "body", Some(_)) => {
            return Err(wrong(format!("`{kind}` takes no name")).help("remove the string"));
        }
        (_, Some(argument)) if !argument.text.is_empty() => argument,
        _ => {
            return Err(wrong(format!("`{kind}` needs to know what to read"))
                .help(format!("write `{kind} \"name\"`")));
        }
    };
    let text = argument.text.clone();
    Ok(match kind {
        "header" => FieldSource::Header(header_name(argument)?),
        "query" => FieldSource::Query(text),
        "cookie" => FieldSource::Cookie(text),
        "form" => FieldSource::Form(text),
        "json" => FieldSource::Json(json_path(argument)?),
        "claim" => FieldSource::Claim { path: json_path(argument)?, name: text },
        "proto" => FieldSource::Proto(proto_path(field.side, argument, api, schemas)?),
        _ if routes.len() < api.routes.len() || routes.iter().any(|route| route.binds(&text)) => {
            FieldSource::Path(text)
        }
        _ => {
            let problem =
                Problem::error(argument.span, format!("no route of `{}` has `{{{text}}}`", api.name.text));
            return Err(problem.help(format!("put `{{{text}}}` in the path")));
        }
    })
}

fn header_name(written: &Word) -> Result<String, Problem> {
    let is_token = |byte: u8| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte);
    if written.text.len() > limits::NAME_BYTES || !written.text.bytes().all(is_token) {
        let help = format!("write at most {} characters, with no colon and no spaces", limits::NAME_BYTES);
        return Err(Problem::error(written.span, "this is not a header name").help(help));
    }
    Ok(written.text.to_ascii_lowercase())
}

fn json_path(written: &Word) -> Result<Vec<String>, Problem> {
    let text = &written.text;
    let segments: Vec<String> = match text.strip_prefix('/') {
        Some(pointer) => pointer.split('/').map(|key| key.replace("~1", "/").replace("~0", "~")).collect(),
        None if text.starts_with("$.") || text.contains('[') || text.split('.').any(str::is_empty) => {
            let help = "write a dotted path such as \"items.0.sku\", or a JSON Pointer such as \"/a.b/0\"";
            return Err(Problem::error(written.span, "this is not a JSON path").help(help));
        }
        None => text.split('.').map(str::to_owned).collect(),
    };
    within_depth(written, segments.len()).map(|()| segments)
}

fn within_depth(path: &Word, segments: usize) -> Result<(), Problem> {
    match segments > limits::PATH_SEGMENTS {
        true => {
            Err(Problem::past_limit(path.span, limits::PATH_SEGMENTS, "segments")
                .help("read a shallower field"))
        }
        false => Ok(()),
    }
}

fn proto_path(side: Side, path: &Word, api: &ast::Api, schemas: &Schemas) -> Result<ProtoPath, Problem> {
    within_depth(path, path.text.split('.').count())?;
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
    ProtoPath::resolve(message, path)
}
