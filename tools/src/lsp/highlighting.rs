//! Semantic tokens. They cover the whole text, so an editor needs no grammar of its own.

use serde_json::{Value, json};

use super::positions::Position;
use super::workspace::Document;
use crate::outline::Symbol;

/// In the order of [`Class`].
pub const LEGEND: [&str; 9] =
    ["comment", "string", "number", "keyword", "operator", "type", "property", "function", "variable"];

enum Class {
    Comment,
    String,
    Number,
    Keyword,
    Operator,
    ApiOrIssuer,
    Field,
    Policy,
    Name,
}

fn class_of(text: &str, symbol: Option<&Symbol>) -> Option<Class> {
    Some(match (symbol, text.chars().next()?) {
        (Some(Symbol::Api(_) | Symbol::Issuer(_)), _) => Class::ApiOrIssuer,
        (Some(Symbol::Field { .. }), _) => Class::Field,
        (Some(Symbol::Policy(_)), _) => Class::Policy,
        (Some(Symbol::Name(_)), _) => Class::Name,
        (None, '#') => Class::Comment,
        (None, '"') => Class::String,
        (None, '-' | '0'..='9') => Class::Number,
        (None, '_' | 'a'..='z' | 'A'..='Z') => Class::Keyword,
        (None, '(' | ')' | '{' | '}' | '[' | ']' | ',' | ':') => return None,
        (None, _) => Class::Operator,
    })
}

pub fn semantic_tokens(document: &Document) -> Value {
    let (outline, lines) = (&document.outline, document.lines());
    let mut mentions = outline.mentions.iter().peekable();
    let (mut data, mut previous) = (Vec::new(), Position { line: 0, character: 0 });
    for token in &outline.tokens {
        let symbol = mentions.next_if(|mention| mention.range == *token).map(|mention| &mention.symbol);
        let Some(class) = class_of(&outline.text[token.clone()], symbol) else { continue };
        // The protocol counts each token's place from that of the one before.
        let extent = lines.extent(token);
        let down = extent.start.line - previous.line;
        let right = extent.start.character - if down == 0 { previous.character } else { 0 };
        data.extend([down, right, extent.end.character - extent.start.character, class as usize, 0]);
        previous = extent.start;
    }
    json!({"data": data})
}
