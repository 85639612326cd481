//! Tells whether files keep to the language of release 0.1, whose sidecars refuse anything later.

use super::ast::{Event, Given, Item, Operand, Operator, PatternKind, PolicyOption, ScopeKind, Term};
use super::lexer::{self, Token};
use crate::api::FieldSource;
use crate::diagnostic::Report;
use crate::limits;
use crate::source::Source;

pub(crate) fn keeps_to_it(sources: &[Source]) -> bool {
    let (mut report, mut allowance) = (Report::default(), limits::TOKENS);
    let mut tokens =
        sources.iter().flat_map(|source| lexer::tokenize(0, source.text(), &mut allowance, &mut report));
    !tokens.any(|(_, token, _)| matches!(token, Token::Decimal(_) | Token::Sign("[")))
        && super::parse(sources, &mut Report::default()).iter().all(is_old)
}

fn is_old(item: &Item) -> bool {
    match item {
        Item::Import(_) => true,
        Item::Test(test) => {
            test.reason.is_none() && test.events.iter().all(|given| matches!(given, Given::Values(_)))
        }
        Item::Issuer(_) => false,
        Item::Api(api) => {
            let is_plain = |source: &[Term]| matches!(source, [Term::Word(kind)] | [Term::Word(kind), Term::String(_)] if FieldSource::KEYWORDS.contains(&&*kind.text));
            api.routes.iter().all(|route| route.selector.is_none())
                && api.fields.iter().all(|field| is_plain(&field.source))
        }
        Item::Policy(policy) => {
            let mut is_old = !policy.is_ban
                && policy.options.iter().all(|(_, option)| match option {
                    PolicyOption::When(event) => is_old_event(event),
                    PolicyOption::Strict(apis) => apis.is_empty(),
                    _ => true,
                });
            policy.pattern.walk(&mut |part| {
                is_old &= !matches!(
                    part.kind,
                    PatternKind::Always(_) | PatternKind::Scope { kind: ScopeKind::Set, .. }
                ) && part.events().iter().all(is_old_event);
            });
            is_old
        }
    }
}

fn is_old_event(event: &Event) -> bool {
    let names = |wanted: Operator| {
        event.comparisons().filter_map(move |comparison| match &comparison.operand {
            Operand::Name(name) if comparison.operator == wanted => Some(&name.text),
            _ => None,
        })
    };
    event.comparisons().count() == event.conditions.len()
        && event.comparisons().all(|one| one.quantifier.is_none() && matches!(one.operator, Operator::Equal | Operator::NotEqual))
        // `!=` needed its name's value from an earlier event.
        && names(Operator::NotEqual).all(|name| names(Operator::Equal).all(|other| other != name))
}
