//! Renames a symbol in every file, unless that would change what some word refers to.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, bail, ensure};
use policy_lang::Program;
use policy_lang::text::printable;
use serde_json::{Value, json};

use super::workspace::Project;
use crate::outline::{Mention, Outline, Symbol};

fn target(project: &Project, offset: usize) -> anyhow::Result<&Mention> {
    let mention = project.document().outline.mention_at(offset).context("there is no name here")?;
    ensure!(project.definition(&mention.symbol).is_some(), "this name is built in, or nothing declares it");
    Ok(mention)
}

pub fn prepare(project: &Project, offset: usize) -> anyhow::Result<Value> {
    Ok(json!(project.document().lines().extent(&target(project, offset)?.range)))
}

pub fn rename(project: &Project, offset: usize, name: &str) -> anyhow::Result<Value> {
    let symbol = &target(project, offset)?.symbol;
    check_name(symbol, name)?;
    if let Some(cause) = project.unreadable.first() {
        bail!("some uses would be missed: {cause}");
    }
    let mut changes = BTreeMap::new();
    let (mut before, mut after) = (Vec::new(), Vec::new());
    for document in project.documents_for(symbol) {
        let (outline, lines) = (&document.outline, document.lines());
        let (mut text, mut copied, mut edits) = (String::new(), 0, Vec::new());
        for mention in outline.mentions.iter().filter(|mention| mention.symbol == *symbol) {
            text.extend([&outline.text[copied..mention.range.start], name]);
            copied = mention.range.end;
            edits.push(json!({"range": lines.extent(&mention.range), "newText": name}));
        }
        text += &outline.text[copied..];
        before.extend(outline.mentions.iter().map(|mention| mention.symbol.clone()));
        after.extend(Outline::of(&text).mentions.into_iter().map(|mention| mention.symbol));
        if !edits.is_empty() {
            changes.insert(&document.uri, edits);
        }
    }
    ensure!(likeness(&before) == likeness(&after), "`{name}` is in use already");
    Ok(json!({"changes": changes}))
}

/// For each symbol, the place of the first that is the same. A renaming must leave that as it is.
fn likeness(symbols: &[Symbol]) -> Vec<usize> {
    let mut first = HashMap::new();
    symbols.iter().enumerate().map(|(place, symbol)| *first.entry(symbol).or_insert(place)).collect()
}

/// The compiler knows which words can name what, so it is asked with a file that only declares the name.
fn check_name(symbol: &Symbol, name: &str) -> anyhow::Result<()> {
    let is_word = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
    ensure!(is_word, "`{}` is no name: names are ASCII letters, digits and `_`", printable(name));
    let (what, sample) = match symbol {
        Symbol::Api(_) => ("an API", format!(r#"api {name} = GET "/""#)),
        Symbol::Field { side, .. } => {
            ("this field", format!(r#"api A = GET "/" {{ {side} {name} = body }}"#))
        }
        Symbol::Issuer(_) => ("an issuer", format!(r#"issuer {name} = jwks "https://a.example/keys""#)),
        Symbol::Policy(_) => ("a policy", format!(r#"api A = GET "/" policy {name} {{ call A ret A }}"#)),
        Symbol::Name(_) => {
            ("a value", format!(r#"api A = GET "/" policy p {{ let {name} {{ call A ret A }} }}"#))
        }
    };
    ensure!(Program::from_text(&sample).is_ok(), "`{name}` cannot name {what}");
    Ok(())
}
