//! What can be written at the cursor.
//!
//! A word is put in at the cursor, and the outline then tells what a word in that place would be. So no second
//! grammar is needed for text that is half typed.

use std::ops::Range;

use policy_lang::{Reason, Side};
use serde_json::{Value, json};

use super::navigation::BUILT_IN_FIELDS;
use super::schemas::{Schemas, type_of};
use super::workspace::Project;
use crate::outline::{ItemKind, Link, LinkKind, Outline, Symbol};

const PLACEHOLDER: &str = "placeholder";

const ITEMS: &str = "api policy test import issuer";
const METHODS: &str = "GET POST PUT PATCH DELETE HEAD OPTIONS ANY grpc";
const SOURCES: &str = "header query path cookie form json proto bearer claim body peer each keys stream";
const SOURCE_WORDS: &str = "split match matches lower default unreadable present of by";
const OPTIONS: &str = "when over all abortable strict log call";
const PATTERNS: &str = "call ret always let new set any never";
const OPERATORS: &str = "in not into or";

/// The protocol's numbers for the kinds of completion.
#[derive(Clone, Copy)]
enum Kind {
    Method = 2,
    Function = 3,
    Field = 5,
    Variable = 6,
    Class = 7,
    Keyword = 14,
}

struct Choice {
    label: String,
    kind: Kind,
    detail: String,
}

fn keywords(lists: &[&str]) -> Vec<Choice> {
    let words = lists.iter().flat_map(|list| list.split(' '));
    words.map(|word| Choice { label: word.to_owned(), kind: Kind::Keyword, detail: String::new() }).collect()
}

pub fn complete(project: &Project, offset: usize) -> Value {
    let document = project.document();
    let text = &document.outline.text;
    let (choices, replaced) = match context_at(&text[..offset]) {
        Context::Comment => return json!([]),
        Context::String { start } => in_string(project, start..offset),
        Context::Code => {
            let start =
                text[..offset].trim_end_matches(|c: char| c.is_ascii_alphanumeric() || c == '_').len();
            let patched = Outline::of(&[&text[..start], PLACEHOLDER, &text[offset..]].concat());
            (in_code(project, &patched, start), start..offset)
        }
    };
    let range = document.lines().extent(&replaced);
    let items = choices.into_iter().enumerate().map(|(place, Choice { label, kind, detail })| {
        let edit = json!({"range": range, "newText": label});
        json!({"label": label, "kind": kind as u8, "detail": detail, "sortText": format!("{place:05}"), "textEdit": edit})
    });
    items.collect()
}

enum Context {
    Code,
    Comment,
    /// It begins at `start`, after its quote.
    String {
        start: usize,
    },
}

fn context_at(before: &str) -> Context {
    let line = before.rfind(['\n', '\r']).map_or(0, |end| end + 1);
    let (mut context, mut bytes) = (Context::Code, before.bytes().enumerate().skip(line));
    while let Some((at, byte)) = bytes.next() {
        match (&context, byte) {
            (Context::Code, b'#') => return Context::Comment,
            (Context::Code, b'"') => context = Context::String { start: at + 1 },
            (Context::String { .. }, b'"') => context = Context::Code,
            (Context::String { .. }, b'\\') => _ = bytes.next(),
            _ => {}
        }
    }
    context
}

/// The choices for a string of which `typed` is there so far, and the text that they replace.
fn in_string(project: &Project, typed: Range<usize>) -> (Vec<Choice>, Range<usize>) {
    let text = &project.document().outline.text;
    // The string may not be closed yet, and what comes after it does not matter.
    let patched = Outline::of(&[&text[..typed.end], "\""].concat());
    match patched.link_at(typed.end) {
        Some(Link { kind: LinkKind::GrpcMethod, .. }) => {
            let routes = Schemas::of(project).routes().into_iter();
            (routes.map(|label| Choice { label, kind: Kind::Method, detail: String::new() }).collect(), typed)
        }
        Some(Link { kind: LinkKind::ProtoPath { method, side }, .. }) => {
            let mut segments = Vec::from_iter(text[typed.clone()].split('.'));
            let last = segments.pop().unwrap_or_default();
            let choices = match Schemas::of(project).follow(method, *side, &segments) {
                Some(reached) if reached.wants_selector => keywords(&["* 0"]),
                Some(reached) => {
                    let fields = reached.inside.iter().flat_map(|message| message.fields());
                    fields
                        .map(|it| Choice {
                            label: it.name().to_owned(),
                            kind: Kind::Field,
                            detail: type_of(&it),
                        })
                        .collect()
                }
                None => Vec::new(),
            };
            (choices, typed.end - last.len()..typed.end)
        }
        _ => (Vec::new(), typed),
    }
}

/// `patched` has the placeholder at `offset`.
fn in_code(project: &Project, patched: &Outline, offset: usize) -> Vec<Choice> {
    let code =
        patched.tokens.iter().filter(|token| token.end <= offset).map(|token| &patched.text[token.clone()]);
    let previous = code.rev().find(|token| !token.starts_with('#')).unwrap_or_default();
    let Some(mention) = patched.mentions.iter().find(|mention| mention.range.start == offset) else {
        return words_of_grammar(patched, offset, previous);
    };
    let (mut choices, more) = match &mention.symbol {
        _ if mention.declaration.is_some() => return Vec::new(),
        Symbol::Api(_) => {
            let more = match previous {
                "over" => "all",
                "strict" => "when over abortable log",
                _ => "",
            };
            (declared(project, Kind::Class, |symbol| matches!(symbol, Symbol::Api(_))), more)
        }
        Symbol::Policy(_) => {
            (declared(project, Kind::Function, |symbol| matches!(symbol, Symbol::Policy(_))), "")
        }
        Symbol::Issuer(_) => {
            (declared(project, Kind::Class, |symbol| matches!(symbol, Symbol::Issuer(_))), "")
        }
        Symbol::Field { api, side, .. } => {
            let is_in_test =
                patched.items.iter().any(|it| it.kind == ItemKind::Test && it.range.contains(&offset));
            let may_quantify = !is_in_test && matches!(previous, "(" | "," | "or");
            let mut fields = fields(project, api, *side);
            if matches!(previous, "all" | "some" | "no") {
                fields.retain(|field| declares_list(&field.detail));
            }
            (fields, if may_quantify { "all some no" } else { "" })
        }
        Symbol::Name(_) => {
            let wants_set = matches!(previous, "in" | "into");
            (
                names(patched, offset, wants_set),
                if matches!(previous, "=" | "!=") { "any true false" } else { "" },
            )
        }
    };
    if !more.is_empty() {
        choices.extend(keywords(&[more]));
    }
    choices
}

fn declared(project: &Project, kind: Kind, is_wanted: impl Fn(&Symbol) -> bool) -> Vec<Choice> {
    let mut choices = Vec::new();
    for outline in project.documents.iter().map(|document| &document.outline) {
        for mention in outline.definitions().filter(|mention| is_wanted(&mention.symbol)) {
            let detail =
                mention.declaration.as_ref().map(|range| outline.on_one_line(range)).unwrap_or_default();
            choices.push(Choice { label: outline.text[mention.range.clone()].to_owned(), kind, detail });
        }
    }
    choices
}

fn fields(project: &Project, own_api: &str, own_side: Side) -> Vec<Choice> {
    let is_own = |symbol: &Symbol| matches!(symbol, Symbol::Field { api, side, .. } if api == own_api && *side == own_side);
    let mut choices = declared(project, Kind::Field, is_own);
    if own_side == Side::Ret {
        choices.extend(BUILT_IN_FIELDS.map(|(name, meaning)| Choice {
            label: name.into(),
            kind: Kind::Field,
            detail: meaning.into(),
        }));
    }
    choices
}

/// Whether the source in a field's `declaration` has a word that makes a list.
fn declares_list(declaration: &str) -> bool {
    let Some((_, source)) = declaration.split_once('=') else { return false };
    let mut words = Outline::of(source).tokens.into_iter().map(|token| &source[token]);
    words.any(|word| matches!(word, "each" | "keys" | "stream" | "split" | "matches"))
}

/// Those in scope, innermost first.
fn names(patched: &Outline, offset: usize, wants_set: bool) -> Vec<Choice> {
    let (mut choices, mut seen) = (Vec::new(), Vec::new());
    for binder in patched.binders.iter().rev().filter(|binder| binder.scope.contains(&offset)) {
        if !seen.contains(&&binder.name) && (binder.keyword == "set") == wants_set {
            let detail = format!("{} {}", binder.keyword, binder.name);
            choices.push(Choice { label: binder.name.clone(), kind: Kind::Variable, detail });
        }
        seen.push(&binder.name);
    }
    choices
}

fn words_of_grammar(patched: &Outline, offset: usize, previous: &str) -> Vec<Choice> {
    let Some(item) = patched.items.iter().find(|item| item.range.contains(&offset)) else {
        return keywords(&[ITEMS]);
    };
    let before = patched.tokens.iter().filter(|token| item.range.start <= token.start && token.end <= offset);
    let before = Vec::from_iter(before.map(|token| &patched.text[token.clone()]));
    let count = |sign: &str| before.iter().filter(|token| **token == sign).count();
    let (has_block, is_in_block) = (count("{") > 0, count("{") > count("}"));
    let last_bracket = before.iter().rposition(|token| matches!(*token, "(" | ")"));
    let is_in_conditions = last_bracket
        .is_some_and(|at| before[at] == "(" && at > 1 && matches!(before[at - 2], "call" | "ret"));
    match item.kind {
        _ if has_block && !is_in_block => keywords(&[ITEMS]),
        ItemKind::Api if is_in_block && matches!(previous, "=" | "of" | "each" | "keys" | "stream" | "(") => {
            keywords(&[SOURCES])
        }
        ItemKind::Api if is_in_block => keywords(&["call ret", SOURCE_WORDS]),
        ItemKind::Api if previous == "where" => keywords(&[SOURCES]),
        ItemKind::Api if matches!(previous, "=" | "|") => keywords(&[METHODS]),
        ItemKind::Api => keywords(&["on where", ITEMS]),
        ItemKind::Policy if is_in_conditions => keywords(&[OPERATORS]),
        ItemKind::Policy => keywords(&[if is_in_block { PATTERNS } else { OPTIONS }]),
        ItemKind::Test if previous == "with" => {
            let reasons = Reason::ALL.iter();
            reasons
                .map(|it| Choice {
                    label: it.as_str().into(),
                    kind: Kind::Keyword,
                    detail: it.meaning().into(),
                })
                .collect()
        }
        ItemKind::Test if is_in_block && previous == "=" => keywords(&[METHODS]),
        ItemKind::Test if count("{") > count("}") + 1 => keywords(&["header json body claims"]),
        ItemKind::Test => keywords(&[if is_in_block { "call ret" } else { "passes violates with" }]),
        ItemKind::Issuer if is_in_block => keywords(&["iss aud"]),
        ItemKind::Issuer if previous == "=" => keywords(&["jwks"]),
        ItemKind::Issuer | ItemKind::Import => keywords(&[ITEMS]),
    }
}
