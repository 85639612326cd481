//! Checks the method, the path and the host of one route.

use crate::api::route::{Route, Segment};
use crate::api::schema::Schemas;
use crate::diagnostic::{Problem, Report, Warning};
use crate::foreign;
use crate::syntax::ast::{self, Word};
use crate::text::quoted;

const METHODS: [&str; 10] =
    ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "TRACE", "ANY", "grpc"];
/// The methods of WebDAV, caches and the like. Any other gets a warning, since a typo would match nothing.
const RARE_METHODS: &str = "ACL BAN BIND CHECKIN CHECKOUT COPY LABEL LINK LIST LOCK MERGE MKACTIVITY MKCALENDAR \
    MKCOL MKWORKSPACE MOVE NOTIFY PROPFIND PROPPATCH PURGE QUERY REBIND REPORT SEARCH SUBSCRIBE UNBIND \
    UNCHECKOUT UNLINK UNLOCK UNSUBSCRIBE";

pub(super) fn grpc_name(route: &ast::Route) -> &str {
    route.path.text.trim_start_matches('/')
}

pub(super) fn check(
    written: &ast::Route,
    api: &ast::Api,
    schemas: &Schemas,
    report: &mut Report,
) -> Result<Route, Problem> {
    check_method(&written.method, report)?;
    let method = &written.method.text;
    let segments = match method.as_str() {
        "grpc" => {
            let segments = Route::parse_path(&format!("/{}", grpc_name(written))).unwrap_or_default();
            if !matches!(segments[..], [Segment::Literal(_), Segment::Literal(_)]) {
                return Err(wrong_grpc_name(written));
            }
            check_method_exists(written, schemas)?;
            segments
        }
        _ => Route::parse_path(&written.path.text).map_err(|cause| wrong_path(written, api, cause))?,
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
        selector: None,
    })
}

fn check_method(Word { text: method, span }: &Word, report: &mut Report) -> Result<(), Problem> {
    if METHODS.contains(&method.as_str()) || RARE_METHODS.split(' ').any(|rare| rare == method) {
        return Ok(());
    }
    let message = format!("`{method}` is not a known HTTP method");
    let is_error = method == "CONNECT" || method.bytes().any(|byte| byte.is_ascii_lowercase());
    let problem = if is_error {
        Problem::error(*span, message)
    } else {
        Problem::warning(Warning::UnknownMethod, *span, message)
    };
    let problem = match method.to_ascii_uppercase().as_str() {
        "ALL" | "USE" | "HTTP" | "HTTPS" => problem.meant(method, "ANY"),
        "WS" | "WSS" | "WEBSOCKET" | "SSE" | "READ" | "SELECT" => problem.meant(method, "GET"),
        "CREATE" | "INSERT" | "GRAPHQL" => problem.meant(method, "POST"),
        "UPDATE" => problem.meant(method, "PUT"),
        "DEL" | "REMOVE" => problem.meant(method, "DELETE"),
        "RPC" => problem.meant(method, "grpc"),
        _ => problem.suggest(method, METHODS, "write an upper-case HTTP method, `ANY` or `grpc`".into()),
    };
    if is_error {
        return Err(problem);
    }
    report.add(problem);
    Ok(())
}

fn wrong_grpc_name(written: &ast::Route) -> Problem {
    let (name, span) = (grpc_name(written), written.path.span);
    let problem = Problem::error(span, "this is not the name of a gRPC method");
    match (name.strip_suffix("/*"), name.rsplit_once('.')) {
        (Some(service), _) => problem.write(
            written.method.span.to(span),
            format!("POST {}", quoted(&format!("/{service}/{{method}}"))),
        ),
        (None, Some((service, method))) if !name.contains(['/', '*']) => {
            problem.write(span, quoted(&format!("{service}/{method}")))
        }
        _ => problem.help("write \"package.Service/Method\""),
    }
}

/// `cause` is why the path does not parse.
fn wrong_path(written: &ast::Route, api: &ast::Api, cause: String) -> Problem {
    let Word { text, span } = &written.path;
    let mut problem = Problem::error(*span, "this route's path is not valid");
    if text.split('/').any(foreign::route::is_optional) {
        return with_optional_segment(problem, written, api);
    }
    problem = problem.help(cause);
    let (host, target) =
        if text.contains("://") { foreign::route::split_url(text) } else { ("", text.as_str()) };
    let (path, query) = foreign::route::split_query(target).unwrap_or((target, ""));
    let path = foreign::route::rewritten(path, &api.path_fields()).unwrap_or_else(|| path.to_owned());
    if Route::parse_path(&path).is_err() {
        return problem;
    }
    let mut mended = quoted(&path);
    match &written.host {
        Some(own) => mended += &format!(" on {}", quoted(&own.text)),
        None if !host.is_empty() => mended += &format!(" on {}", quoted(host)),
        None => {}
    }
    let is_fixed =
        |value: &str| !value.is_empty() && value.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c));
    if let Some((name, value)) =
        query.split_once('=').filter(|(_, value)| is_fixed(value) && written.selector.is_none())
    {
        mended += &format!(" where query {} = {}", quoted(name), quoted(value));
    } else if !query.is_empty() {
        let name = query.split(['=', '&', ',', '}']).next().unwrap_or(query);
        let field = format!("call value = query {}", quoted(name));
        problem = problem.help(format!(
            "the route then matches any query: to check it, declare a field such as `{field}`"
        ));
    }
    problem = problem.write(span.to(written.host.as_ref().map_or(*span, |host| host.span)), mended);
    // Nothing tells whether "db/users" begins with a host or with a segment.
    let (first, rest) = foreign::route::split_url(text);
    let may_be_host = host.is_empty() && written.host.is_none() && is_fixed(first);
    if may_be_host && Route::parse_path(rest).is_ok() {
        let on_host = format!("{} on {}", quoted(rest), quoted(first));
        problem = problem
            .help(format!("or, if {} is the host, write `{on_host}`", quoted(first)))
            .fix(format!("write `{on_host}`"), [(*span, on_host)]);
    }
    problem
}

/// `/users/:id?` stands for two routes.
fn with_optional_segment(problem: Problem, written: &ast::Route, api: &ast::Api) -> Problem {
    let problem = problem.help("no segment is optional: write one route without it, and one with it");
    let Word { text, span } = &written.path;
    let is_simple = written.selector.is_none() && text.matches('?').count() == 1 && text.starts_with('/');
    let mended = |path: &str| {
        let path = foreign::route::rewritten(path, &api.path_fields()).unwrap_or_else(|| path.to_owned());
        let host = written.host.as_ref().map(|host| format!(" on {}", quoted(&host.text)));
        Route::parse_path(&path).ok().map(|_| quoted(&path) + &host.unwrap_or_default())
    };
    let kept = Vec::from_iter(text.split('/').filter(|segment| !foreign::route::is_optional(segment)));
    let without = if kept.len() > 1 { kept.join("/") } else { "/".to_owned() };
    match (mended(&without), mended(&text.replace('?', ""))) {
        (Some(without), Some(with)) if is_simple => problem.write(
            span.to(written.host.as_ref().map_or(*span, |host| host.span)),
            format!("{without} | {} {with}", written.method.text),
        ),
        _ => problem,
    }
}

/// The error for a `path` field whose `name` no route of `api` has.
pub(super) fn lacks_placeholder(api: &ast::Api, name: &Word) -> Problem {
    let (text, bare) = (&name.text, name.text.trim_matches(['{', '}', ':', '<', '>', '*', '$']));
    let problem = Problem::error(name.span, format!("no route of `{}` has `{{{text}}}`", api.name.text));
    if bare != text && !bare.is_empty() {
        return problem.write(name.span, quoted(bare));
    }
    let mended = api.routes.iter().find_map(|route| {
        let path = foreign::route::rewritten(&route.path.text, &api.path_fields())?;
        path.contains(&format!("{text}}}")).then_some((route.path.span, path))
    });
    match mended {
        Some((span, path)) => {
            problem.also(span, "this is matched letter for letter").write(span, quoted(&path))
        }
        None => problem.help(format!("put `{{{text}}}` in the path")),
    }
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

pub(super) fn no_such_method(route: &ast::Route, schemas: &Schemas) -> Problem {
    let name = grpc_name(route);
    let advice = "add `import \"file.proto\"` for the file that declares it".to_owned();
    let problem = Problem::error(route.path.span, format!("no imported schema has the method `{name}`"));
    problem.suggest(name, schemas.routes().iter().map(String::as_str), advice)
}

fn host(written: &Word) -> Result<String, Problem> {
    let name = written.text.trim_end_matches('.');
    let is_host = |name: &str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    };
    if !is_host(name) {
        let problem = Problem::error(written.span, "this is not a host name");
        let problem = problem.help(
            "`on \"db\"` matches that host on any port, and every name that goes on from it with a dot",
        );
        let bare = foreign::route::split_url(name).0.trim_end_matches(['*', '.']);
        return Err(if is_host(bare) { problem.write(written.span, quoted(bare)) } else { problem });
    }
    Ok(name.to_ascii_lowercase())
}
