//! Hover, go to definition, references, and the list of a file's items.

use policy_lang::Side;
use prost_reflect::FieldDescriptor;
use serde_json::{Value, json};

use super::positions::{Lines, uri_of};
use super::schemas::{Schemas, type_of};
use super::workspace::{Project, normalised};
use crate::outline::{ItemKind, Link, LinkKind, Outline, Symbol};

pub const BUILT_IN_FIELDS: [(&str, &str); 2] = [
    ("status", "The HTTP status, or the gRPC code"),
    ("ok", "`true` for a status below 400, or for the gRPC code 0"),
];

pub fn definition(project: &Project, offset: usize) -> Option<Value> {
    let document = project.document();
    let Some(link) = document.outline.link_at(offset) else {
        let (declaring, mention) = project.definition(&document.outline.mention_at(offset)?.symbol)?;
        return Some(declaring.location(&mention.range));
    };
    if link.kind == LinkKind::Import {
        let path = normalised(&document.path.parent()?.join(&link.text));
        return path.is_file().then(|| json!({"uri": uri_of(&path), "range": Lines::of("").extent(&(0..0))}));
    }
    let schemas = Schemas::of(project);
    if link.kind == LinkKind::GrpcMethod {
        let method = schemas.method(&link.text)?;
        return schemas.location(&method.parent_file(), method.full_name());
    }
    let field = proto_field(&schemas, link, offset)?;
    schemas.location(&field.parent_file(), field.full_name())
}

/// The field of a protobuf path that the cursor is on.
fn proto_field(schemas: &Schemas, link: &Link, offset: usize) -> Option<FieldDescriptor> {
    let LinkKind::ProtoPath { method, side } = &link.kind else { return None };
    let before = link.text.bytes().take((offset - link.range.start).saturating_sub(1));
    let segments = link.text.split('.').take(1 + before.filter(|&byte| byte == b'.').count());
    schemas.follow(method, *side, &Vec::from_iter(segments))?.field
}

pub fn references(project: &Project, offset: usize, with_declaration: bool) -> Option<Value> {
    let symbol = &project.document().outline.mention_at(offset)?.symbol;
    let mut locations = Vec::new();
    for document in project.documents_for(symbol).iter().filter(|_| *symbol != Symbol::Name(None)) {
        let lines = document.lines();
        for mention in document.outline.mentions.iter().filter(|mention| mention.symbol == *symbol) {
            if with_declaration || mention.declaration.is_none() {
                locations.push(json!({"uri": document.uri, "range": lines.extent(&mention.range)}));
            }
        }
    }
    Some(locations.into())
}

pub fn hover(project: &Project, offset: usize) -> Option<Value> {
    let document = project.document();
    let (range, markdown) = match document.outline.link_at(offset) {
        Some(link) => (&link.range, describe_link(project, link, offset)?),
        None => {
            let mention = document.outline.mention_at(offset)?;
            (&mention.range, describe(project, &mention.symbol)?)
        }
    };
    Some(
        json!({"contents": {"kind": "markdown", "value": markdown}, "range": document.lines().extent(range)}),
    )
}

fn describe_link(project: &Project, link: &Link, offset: usize) -> Option<String> {
    let schemas = Schemas::of(project);
    if link.kind != LinkKind::GrpcMethod {
        let field = proto_field(&schemas, link, offset)?;
        return Some(fenced(
            "proto",
            &format!("{} {} = {}", type_of(&field), field.full_name(), field.number()),
        ));
    }
    let method = schemas.method(&link.text)?;
    let stream = |is_stream: bool| if is_stream { "stream " } else { "" };
    let input = format!("{}{}", stream(method.is_client_streaming()), method.input().full_name());
    let output = format!("{}{}", stream(method.is_server_streaming()), method.output().full_name());
    Some(fenced("proto", &format!("rpc {}({input}) returns ({output})", method.name())))
}

fn describe(project: &Project, symbol: &Symbol) -> Option<String> {
    if let Symbol::Field { side: Side::Ret, name, .. } = symbol
        && let Some((_, meaning)) = BUILT_IN_FIELDS.iter().find(|(own, _)| own == name)
    {
        return Some((*meaning).to_owned());
    }
    let (document, mention) = project.definition(symbol)?;
    let (outline, declaration) = (&document.outline, mention.declaration.clone()?);
    if let Symbol::Name(binder) = symbol {
        let binder = &outline.binders[(*binder)?];
        let meaning = match &*binder.keyword {
            "set" => "A set that is empty at first. `into` adds to it, and `in` asks it.",
            "new" => "The first `=` gives it its value, which has to differ from those of other `new` names.",
            _ => "The first `=` gives it its value, and every later one compares with that.",
        };
        return Some(format!(
            "{}\n{meaning}",
            fenced("snom", &format!("{} {}", binder.keyword, binder.name))
        ));
    }
    let whole_item =
        outline.items.iter().find(|item| item.title == mention.range && item.kind != ItemKind::Policy);
    let shown = whole_item.map_or(declaration, |item| item.range.clone());
    Some(fenced("snom", &(comment_above(outline, shown.start) + &outline.text[shown])))
}

/// The comment lines right above `offset`, if only space comes before it on its own line.
fn comment_above(outline: &Outline, offset: usize) -> String {
    let before = outline.text[..offset].trim_end_matches([' ', '\t']);
    let lines = before
        .lines()
        .rev()
        .map(str::trim)
        .take_while(|line| before.ends_with('\n') && line.starts_with('#'));
    let mut lines = Vec::from_iter(lines.map(|line| format!("{line}\n")));
    lines.reverse();
    lines.concat()
}

/// A block of code that nothing in `code` can end.
fn fenced(language: &str, code: &str) -> String {
    let longest_run = code.split(|c| c != '`').map(str::len).max().unwrap_or(0);
    let fence = "`".repeat(3.max(longest_run + 1));
    format!("{fence}{language}\n{code}\n{fence}")
}

pub fn symbols(project: &Project) -> Value {
    let document = project.document();
    let (outline, lines) = (&document.outline, document.lines());
    let symbols = outline.items.iter().map(|item| {
        // The protocol's numbers for a class, a function, an event, a file and a key.
        let kind = match item.kind {
            ItemKind::Api => 5,
            ItemKind::Policy => 12,
            ItemKind::Test => 24,
            ItemKind::Import => 1,
            ItemKind::Issuer => 20,
        };
        let (range, title) = (lines.extent(&item.range), lines.extent(&item.title));
        json!({"name": outline.text[item.title.clone()], "kind": kind, "range": range, "selectionRange": title})
    });
    symbols.collect()
}
