//! Reads the events and scopes in the block of a policy or a test.

use policy_lang::Side;

use super::{Binder, Outline, Symbol, Token, text_at};

impl Outline {
    pub(super) fn read_pattern(&mut self, tokens: &[Token]) {
        // For each open brace, the binders whose scope it is.
        let mut braces = Vec::new();
        let mut unopened = self.binders.len();
        let mut index = 0;
        while let Some(&token) = tokens.get(index) {
            index += match token.text {
                "call" | "ret" => self.read_event(&tokens[index..]),
                "new" | "let" | "set" => self.read_binders(&tokens[index..]),
                "!" => self.read_exclusions(&tokens[index..]),
                "{" => {
                    braces.push(unopened..self.binders.len());
                    unopened = self.binders.len();
                    1
                }
                "}" => {
                    for binder in braces.pop().unwrap_or_default() {
                        self.binders[binder].scope.end = token.start;
                    }
                    1
                }
                _ => 1,
            };
        }
        let end = tokens.last().map_or(0, |last| last.range().end);
        for binder in braces.into_iter().flatten().chain(unopened..self.binders.len()) {
            self.binders[binder].scope.end = end;
        }
    }

    /// Like the other readers, it returns how many tokens it has taken.
    fn read_binders(&mut self, tokens: &[Token]) -> usize {
        let mut index = 1;
        while let Some(&name) = tokens.get(index).filter(|token| token.is_name()) {
            self.declare(name, Symbol::Name(Some(self.binders.len())), tokens[0].start..name.range().end);
            let (keyword, scope) = (tokens[0].text.to_owned(), name.start..usize::MAX);
            self.binders.push(Binder { name: name.text.to_owned(), keyword, scope });
            if text_at(tokens, index + 1) != "," {
                return index + 1;
            }
            index += 2;
        }
        index
    }

    /// `!{call A, B}`
    fn read_exclusions(&mut self, tokens: &[Token]) -> usize {
        if text_at(tokens, 1) != "{" {
            return 1;
        }
        let mut index = 2;
        while let Some(&token) =
            tokens.get(index).filter(|it| it.is_word() && !it.opens_conditions || it.text == ",")
        {
            if token.is_name() {
                self.mention(token, Symbol::Api(token.text.to_owned()));
            }
            index += 1;
        }
        index + usize::from(text_at(tokens, index) == "}")
    }

    pub(super) fn read_event(&mut self, tokens: &[Token]) -> usize {
        let (Some(side), Some(&api)) = (tokens[0].side(), tokens.get(1).filter(|it| it.is_name())) else {
            return 1;
        };
        self.mention(api, Symbol::Api(api.text.to_owned()));
        if !api.opens_conditions {
            return 2;
        }
        let inside = &tokens[3..];
        let ends = |token: &Token| matches!(token.text, ")" | "(" | "{" | "}" | "call" | "ret");
        let mut conditions = &inside[..inside.iter().position(ends).unwrap_or(inside.len())];
        let taken = 3 + conditions.len();
        while !conditions.is_empty() {
            conditions = &conditions[self.read_comparison(api.text, side, conditions)..];
        }
        taken
    }

    /// Takes the comma or the `or` after it too.
    fn read_comparison(&mut self, api: &str, side: Side, tokens: &[Token]) -> usize {
        let mut index = usize::from(is_quantifier(tokens));
        if let Some(&field) = tokens.get(index).filter(|token| token.is_name()) {
            self.mention(field, Symbol::Field { api: api.to_owned(), side, name: field.text.to_owned() });
            index += 1;
        }
        let operator = operator_length(&tokens[index..]);
        index += operator;
        if let Some(&name) = tokens.get(index).filter(|token| operator > 0 && token.is_name()) {
            let binder =
                self.binders.iter().rposition(|it| it.name == name.text && it.scope.contains(&name.start));
            if binder.is_some() || !matches!(name.text, "null" | "unreadable") {
                self.mention(name, Symbol::Name(binder));
            }
            index += 1;
        }
        let mut is_in_list = false;
        for (place, token) in tokens.iter().enumerate().skip(index) {
            match token.text {
                "[" | "]" => is_in_list = token.text == "[",
                "," | "or" if !is_in_list => return place + 1,
                _ => {}
            }
        }
        tokens.len()
    }
}

fn operator_length(tokens: &[Token]) -> usize {
    match (text_at(tokens, 0), text_at(tokens, 1)) {
        ("not", "in") => 2,
        ("=" | "!=" | "<" | "<=" | ">=" | ">" | "in" | "into", _) => 1,
        _ => 0,
    }
}

/// Tells the `all` of `all owners = u` from that of `all in s`, which is a field.
fn is_quantifier(tokens: &[Token]) -> bool {
    let [first, second, rest @ ..] = tokens else { return false };
    let is_field = match operator_length(&tokens[1..]) {
        0 => true,
        1 => operator_length(rest) > 0 && rest.len() > 1,
        _ => false,
    };
    matches!(first.text, "all" | "some" | "no") && second.is_name() && is_field
}
