//! Comparisons whose outcome the field's own declaration settles.

use prost_reflect::{FieldDescriptor, Kind};

use super::Subject;
use crate::api::{Field, FieldSource, Refinement};
use crate::diagnostic::{Problem, Warning, closest};
use crate::number::spelled_number;
use crate::syntax::ast::{Comparison, Constant, Operand, Operator, Quantifier};
use crate::text::quoted;

/// Claims that hold several values.
const PLURAL_CLAIMS: [&str; 6] = ["scope", "scp", "roles", "groups", "permissions", "realm_access.roles"];

/// Plurals that name an object with a real `length`.
const MEASURES: [&str; 4] = ["dimensions", "measurements", "attributes", "properties"];

pub(super) fn check(subject: Subject, comparison: &Comparison) -> Option<Problem> {
    if let Some(problem) = whole_list(subject.field, comparison).or_else(|| length(subject.field, comparison))
    {
        return Some(problem);
    }
    match (&comparison.operand, comparison.operator) {
        (Operand::Any, _) => presence(subject, comparison),
        (Operand::Name(_), _) | (_, Operator::Order(_)) => None,
        (operand, _) => operand.constants().find_map(|constant| {
            impossible(subject.field, constant).or_else(|| one_of_several(subject, constant))
        }),
    }
}

/// A repeated protobuf field or a map, compared as if it were one of its elements.
fn whole_list(field: &Field, comparison: &Comparison) -> Option<Problem> {
    let FieldSource::Proto(path) = &field.source else { return None };
    let (leaf, None) = path.steps.last()? else { return None };
    let is_meant_whole = matches!(comparison.operand, Operand::Any)
        || comparison.operand.constants().any(|constant| constant.text.starts_with(['[', '{']));
    if !field.is_plain() || is_meant_whole || !(leaf.is_list() || leaf.is_map()) {
        return None;
    }
    let message = format!("`{}` holds several values, and this compares all of them at once", leaf.name());
    let (name, wildcard) = (&field.name, if leaf.is_map() { " and `.*` after the path" } else { "" });
    Some(
        Problem::warning(Warning::PartOfValue, comparison.span, message).help(format!(
            "put `each` before `proto`{wildcard}, and write `all {name} = …` or `no {name} = …`"
        )),
    )
}

/// JavaScript's `items.length`. A box has a length too, so only a plural before it and a constant after it tell.
fn length(field: &Field, comparison: &Comparison) -> Option<Problem> {
    let FieldSource::Json(path) = &field.source else { return None };
    let [.., holder, last] = &path[..] else { return None };
    let is_plural = holder.ends_with('s') && !MEASURES.contains(&holder.as_str());
    let has_constant = comparison.operand.constants().next().is_some();
    (last == "length" && is_plural && has_constant).then(|| {
        let message = format!("`{}` reads the key \"length\", which an array does not have", field.name);
        Problem::warning(Warning::LiteralKey, comparison.span, message).help(format!(
            "nothing counts elements: for at most 10, require that {} is absent",
            quoted(&format!("{holder}.10"))
        ))
    })
}

/// `= any` and `!= any` on a field that cannot be absent.
fn presence(subject: Subject, comparison: &Comparison) -> Option<Problem> {
    let (field, is_negated) = (subject.field, comparison.operator.is_negated());
    let settled = |cause: &str| {
        let (warning, outcome) =
            if is_negated { (Warning::NeverHolds, "never") } else { (Warning::AlwaysHolds, "always") };
        Problem::warning(warning, comparison.span, format!("this {outcome} holds, since {cause}"))
    };
    match (field.refinements.last(), &field.source, comparison.quantifier) {
        (Some(Refinement::Matches(_)), _, Some(Quantifier::All)) if !is_negated => {
            let problem = settled("`matches` lists only what it finds, and `all` passes an empty list");
            Some(problem.write(comparison.span, format!("some {} = any", field.name)))
        }
        (Some(Refinement::Default(_)), _, None) => Some(
            settled("`default` gives the field a value")
                .help("compare it with the default, or remove `default`"),
        ),
        (None, FieldSource::Status | FieldSource::Ok, _) if is_negated => {
            Some(settled("every return has this field").help("write `ok = false` for a failure"))
        }
        (None, FieldSource::Proto(path), None) if path.steps.len() == 1 => {
            let leaf = proto_leaf(field).filter(|leaf| !leaf.supports_presence())?;
            let default = match leaf.kind() {
                Kind::String | Kind::Bytes => quoted(""),
                Kind::Enum(kind) => quoted(kind.default_value().name()),
                Kind::Bool => "false".to_owned(),
                _ => "0".to_owned(),
            };
            let mended = format!("{} {} {default}", field.name, if is_negated { "=" } else { "!=" });
            Some(settled("a proto3 field that is not sent has its default").write(comparison.span, mended))
        }
        _ => None,
    }
}

/// The protobuf field that `field` is, as it is, if that holds one value.
fn proto_leaf(field: &Field) -> Option<&FieldDescriptor> {
    let FieldSource::Proto(path) = &field.source else { return None };
    let (leaf, _) = path.steps.last()?;
    (field.refinements.is_empty() && !leaf.is_list() && !leaf.is_map()).then_some(leaf)
}

pub(super) fn impossible(field: &Field, constant: &Constant) -> Option<Problem> {
    let (text, span) = (constant.text.as_str(), constant.span);
    let never = |cause: &str| {
        Problem::warning(Warning::ImpossibleValue, span, format!("{cause}, so no value is {}", quoted(text)))
    };
    if field.is_never(text) {
        let problem = Problem::warning(
            Warning::ImpossibleValue,
            span,
            format!("after `lower`, no value is {}", quoted(text)),
        );
        return Some(problem.write(span, quoted(&text.to_lowercase())));
    }
    match (field.refinements.last(), &field.source) {
        (Some(Refinement::Split(separator)), _) if text.contains(separator) => Some(
            never(&format!("the field is split at {}", quoted(separator)))
                .help("compare each piece by itself"),
        ),
        // A number also equals its other spellings.
        (Some(Refinement::Match(pattern)), _) if !constant.is_number && !pattern.may_give(text) => Some(
            never("the field is only what `match` takes")
                .help("that is the group in round brackets, or the whole match if there is none"),
        ),
        (None, FieldSource::Bearer) => {
            let token = text.strip_prefix("Bearer ")?;
            Some(never("`bearer` is the token alone").write(span, quoted(token)))
        }
        _ => match proto_leaf(field)?.kind() {
            Kind::String | Kind::Bytes | Kind::Message(_) | Kind::Float | Kind::Double => None,
            Kind::Bool => (!matches!(text, "true" | "false"))
                .then(|| never("the field is a bool").help("write `true` or `false`")),
            Kind::Enum(kind) if kind.get_value_by_name(text).is_none() => {
                let names: Vec<String> = kind.values().map(|value| value.name().to_owned()).collect();
                let near = match text.parse() {
                    // A number that has no name is read as that number.
                    Ok(number) => Some(kind.get_value(number)?.name().to_owned()),
                    Err(_) => closest(text, names.iter().map(String::as_str)).map(str::to_owned),
                };
                let problem = never(&format!("the field is read as a name of `{}`", kind.full_name()));
                Some(match near {
                    Some(near) => problem.write(span, quoted(&near)),
                    None => problem.help(format!("its names are: {}", names.join(", "))),
                })
            }
            Kind::Enum(_) => None,
            _ => spelled_number(text.as_bytes())
                .is_none()
                .then(|| never("the field is an integer").help("write a number")),
        },
    }
}

/// A field that has more in it than the one word that it is compared with.
fn one_of_several(subject: Subject, constant: &Constant) -> Option<Problem> {
    let declared =
        subject.declared.filter(|_| subject.field.is_plain() || is_verified_claim(subject.field))?;
    if constant.text.is_empty() || constant.text.contains([' ', ';', '[']) {
        return None;
    }
    let warning = |message: String| Problem::warning(Warning::PartOfValue, constant.span, message);
    let claim = match (&subject.field.source, &subject.field.refinements[..]) {
        (FieldSource::Header(name), _) if name == "content-type" => {
            let problem = warning(format!("`{}; charset=utf-8` is another value", constant.text));
            let (words, end) = (r#"match "^[^; ]+" lower"#, declared.source.last()?.span().end());
            let problem = problem.help(format!("add `{words}` to the source of `{}`", declared.name.text));
            let is_near = end.file() == constant.span.file();
            return Some(if is_near {
                problem.fix("leave out the parameters", [(end, format!(" {words}"))])
            } else {
                problem
            });
        }
        (FieldSource::Claim { name, .. }, _) | (_, [Refinement::Claim { name, .. }]) => name,
        _ => return None,
    };
    PLURAL_CLAIMS.contains(&claim.as_str()).then(|| {
        let (name, text) = (&declared.name.text, quoted(&constant.text));
        warning(format!("the claim `{claim}` holds several values, and this compares all of them at once"))
            .help(format!(
                "add `split \" \"` to its source, and write `some {name} = {text}` or `no {name} = {text}`"
            ))
    })
}

fn is_verified_claim(field: &Field) -> bool {
    matches!(field.refinements[..], [Refinement::Claim { .. }]) && !field.is_list()
}
