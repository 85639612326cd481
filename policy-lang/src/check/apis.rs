//! Checks `api` declarations.

use foldhash::HashMap;

use super::routes::{self, grpc_name};
use super::sources::Context;
use crate::api::route::{Route, Selector};
use crate::api::schema::Schemas;
use crate::api::{Api, ApiId, Apis, Field, FieldSource, Issuer, Selection, Side};
use crate::diagnostic::{Problem, Report, Warning};
use crate::syntax::ast::{self, Word};
use crate::{limits, syntax};

pub(crate) fn check(
    declared: &[ast::Api],
    schemas: &Schemas,
    issuers: Vec<Issuer>,
    report: &mut Report,
) -> Apis {
    let mut apis = Apis { issuers, ..Apis::default() };
    super::unique(declared.iter().map(|api| &api.name), "APIs", report);
    for (index, written) in declared.iter().enumerate() {
        let id = ApiId(index as u32);
        apis.by_name.insert(written.name.text.clone(), id);
        let api = api(written, schemas, &mut apis, report);
        apis.list.push(api);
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
                    .help("a request is at most one API: merge them, or tell them apart with `on \"host\"` or `where`");
                report.add(problem);
            }
        }
    }
    check_selectors_agree(declared, &apis, report);
    apis
}

fn api(written: &ast::Api, schemas: &Schemas, apis: &mut Apis, report: &mut Report) -> Api {
    let name = &written.name;
    if syntax::is_keyword(&name.text) {
        let problem =
            Problem::error(name.span, format!("`{}` is a keyword, so it cannot name an API", name.text));
        report.add(problem.help("start the name with a capital letter"));
    }
    let context = Context { side: Side::Call, api: written, routes: &[], schemas, issuers: &apis.issuers };
    let mut routes = Vec::new();
    for one in &written.routes {
        let selector = one.selector.as_ref().map(|own| selector(own, &context, &mut apis.selectors));
        match routes::check(one, written, schemas, report)
            .and_then(|route| Ok(Route { selector: selector.transpose()?, ..route }))
        {
            Ok(route) => routes.push(route),
            Err(problem) => report.add(problem),
        }
    }
    let mut fields =
        [Vec::new(), vec![Field::plain("status", FieldSource::Status), Field::plain("ok", FieldSource::Ok)]];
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
        let checked = match (field.side, field.name.text.as_str()) {
            (Side::Ret, name @ ("status" | "ok")) => {
                let problem = Problem::error(field.name.span, format!("every return has `{name}` built in"));
                Err(problem.help("give this field another name"))
            }
            (side, _) => Context { side, routes: &routes, ..context }.field(&field.name, &field.source),
        };
        list.push(checked.map_err(|problem| report.add(problem)).unwrap_or_else(|()| stand_in(field)));
    }
    let unary_reply = written
        .routes
        .iter()
        .all(|route| schemas.method(grpc_name(route)).is_some_and(|m| !m.is_server_streaming()));
    let methods = || written.routes.iter().filter_map(|route| schemas.method(grpc_name(route)));
    let streams = [methods().any(|m| m.is_client_streaming()), methods().any(|m| m.is_server_streaming())];
    Api { name: name.text.clone(), routes, fields, unary_reply, streams }
}

/// What a field with a bad source is taken for. It is a list if its words say so.
fn stand_in(field: &ast::Field) -> Field {
    let makes_list = |term: &ast::Term| matches!(term, ast::Term::Word(word) if ["each", "keys", "stream", "split", "matches"].contains(&&*word.text));
    let selection = if field.source.iter().any(makes_list) { Selection::Each } else { Selection::One };
    Field { selection, ..Field::plain(&field.name.text, FieldSource::Body) }
}

/// The place among `selectors` of the field after a `where`. Equal fields share one.
fn selector(
    written: &ast::Selector,
    context: &Context,
    selectors: &mut Vec<Field>,
) -> Result<Selector, Problem> {
    let field = context.field(&Word { text: "where".into(), span: written.span }, &written.source)?;
    let wrong = |message, help| Err(Problem::error(written.span, message).help(help));
    if field.is_list() {
        return wrong(
            "`where` compares one value, and this is a list",
            "name the field that the service dispatches on",
        );
    } else if matches!(field.source, FieldSource::Path(_)) {
        return wrong("`where` does not read the path", "write that segment in the route");
    }
    let meaning = |field: &Field| {
        let message =
            if let FieldSource::Proto(path) = &field.source { path.message.full_name() } else { "" };
        (field.canonical(context.issuers), message.to_owned())
    };
    let own = meaning(&field);
    let place = selectors.iter().position(|known| meaning(known) == own).unwrap_or(selectors.len());
    if place == limits::FIELDS {
        let problem = Problem::past_limit(written.span, limits::FIELDS, "different fields after `where`");
        return Err(problem.help("load fewer files at once"));
    } else if place == selectors.len() {
        selectors.push(field);
    }
    Ok(Selector { field: place, constant: written.constant.clone() })
}

/// Warns once of each route whose APIs are chosen by different fields, since a request can then be two of them.
fn check_selectors_agree(declared: &[ast::Api], apis: &Apis, report: &mut Report) {
    let mut first_on_route = HashMap::default();
    for (written, api) in
        declared.iter().zip(&apis.list).filter(|(written, api)| written.routes.len() == api.routes.len())
    {
        for (written, route) in written.routes.iter().zip(&api.routes) {
            let (Some(written), Some(selector)) = (&written.selector, &route.selector) else { continue };
            let plain = route.canonical();
            let first =
                first_on_route.entry(plain).or_insert(Some((selector.field, api.name(), written.span)));
            if let Some((.., span)) =
                first.take_if(|&mut (field, name, _)| field != selector.field && name != api.name())
            {
                let problem = Problem::warning(
                    Warning::MixedSelectors,
                    written.span,
                    "the APIs on this route are chosen by different fields",
                );
                let help =
                    "a request that meets both is a violation: make sure that none can, or use one field";
                report.add(problem.also(span, "the other one").help(help));
            }
        }
    }
}
