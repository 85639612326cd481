//! Sources that read nothing, or something else than they seem to.

use super::{Files, events_of};
use crate::api::{Api, FieldSource, Side};
use crate::diagnostic::{Problem, Report, Warning};
use crate::foreign::json_path::{self, Document};
use crate::foreign::text_pattern;
use crate::source::Span;
use crate::syntax::ast::{self, Operator, Term, Word};
use crate::text::quoted;

/// Conditions that one fix rewrites. The compiler then points to the others.
const MAX_REWRITTEN: usize = 64;

/// A word of a source with the string after it, such as `json "a.b"` or `split " "`.
struct Phrase<'t> {
    /// Whether `each`, `keys` or `stream` comes before it.
    is_list: bool,
    is_after_lower: bool,
    word: &'t Word,
    argument: &'t Word,
}

pub(super) fn check(files: &Files, written: &ast::Api, api: &Api, report: &mut Report) {
    for selector in written.routes.iter().filter_map(|route| route.selector.as_ref()) {
        for problem in phrases(&selector.source).iter().filter_map(|phrase| argument(phrase, Vec::new)) {
            report.add(problem);
        }
    }
    for field in &written.fields {
        let is_list = api.fields(field.side).iter().any(|own| own.name == field.name.text && own.is_list());
        // Finding the conditions takes a pass over all policies, which a warning that is dropped is not worth.
        let is_wanted = !is_list && report.takes(Warning::LiteralKey, field.name.span);
        let quantifiers = || if is_wanted { quantifiers(files, written, field) } else { Vec::new() };
        let found: Vec<_> =
            phrases(&field.source).iter().filter_map(|phrase| argument(phrase, quantifiers)).collect();
        for problem in
            found.into_iter().chain(misplaced(written, field)).chain(first_of_stream(files, api, field))
        {
            report.add(problem);
        }
    }
}

/// A field that a policy checks, and that reads only the first message of a gRPC stream.
fn first_of_stream(files: &Files, api: &Api, written: &ast::Field) -> Option<Problem> {
    let (side, name) = (written.side, &written.name.text);
    let field = api.fields(side).iter().find(|own| own.name == *name)?;
    if !api.streams[side as usize] || field.is_stream() || !matches!(field.source, FieldSource::Proto(_)) {
        return None;
    }
    let events = files.policies.iter().flat_map(events_of);
    let own = events.filter(|event| event.side == side && event.api.text == api.name());
    let comparison = own.flat_map(ast::Event::comparisons).find(|one| one.field.text == *name)?;
    let message = format!("`{side} {}` is a stream, and `{name}` reads only its first message", api.name());
    Some(
        Problem::warning(Warning::PartOfValue, written.name.span, message)
            .also(comparison.span, "later messages pass this unseen")
            .help("write `stream proto`, and put `all` or `no` before each condition on it"),
    )
}

fn phrases(terms: &[Term]) -> Vec<Phrase<'_>> {
    let is_one_of =
        |term: &Term, words: &[&str]| matches!(term, Term::Word(word) if words.contains(&&*word.text));
    let mut found = Vec::new();
    for (place, term) in terms.iter().enumerate() {
        match (term, terms.get(place + 1)) {
            (Term::Word(word), Some(Term::String(argument))) => {
                let before = &terms[..place];
                // `split` makes a list of an array by itself.
                let is_list = before.last().is_some_and(|last| is_one_of(last, &["each", "keys", "stream"]))
                    || (place == 0 && terms.iter().any(|term| is_one_of(term, &["split"])));
                let is_after_lower = before.iter().any(|term| is_one_of(term, &["lower"]));
                found.push(Phrase { is_list, is_after_lower, word, argument });
            }
            (Term::Group(inner, _), _) => found.extend(phrases(inner)),
            _ => {}
        }
    }
    found
}

/// `quantifiers` gives the edits that the conditions need if the field becomes a list.
fn argument(phrase: &Phrase, quantifiers: impl Fn() -> Vec<(Span, String)>) -> Option<Problem> {
    match phrase.word.text.as_str() {
        "json" => path(phrase, Document::Body, quantifiers),
        "claim" => path(phrase, Document::Claims, quantifiers),
        "header" | "query" | "cookie" | "form" => name(phrase),
        "match" | "matches" => regex(phrase),
        "split" => separator(phrase.argument),
        _ => None,
    }
}

fn path(
    phrase: &Phrase,
    document: Document,
    quantifiers: impl Fn() -> Vec<(Span, String)>,
) -> Option<Problem> {
    let Word { text, span } = phrase.argument;
    let warning = |message: String| Problem::warning(Warning::LiteralKey, *span, message);
    let keys = || text.split(if text.starts_with('/') { '/' } else { '.' });
    if let Some(mended) = json_path::rewritten(text, document) {
        let problem = warning(format!("each part of {} is read as a key, letter for letter", quoted(text)));
        if phrase.is_list || !json_path::has_wildcard(&mended) {
            return Some(problem.write(*span, quoted(&mended)));
        }
        let source = format!("each {} {}", phrase.word.text, quoted(&mended));
        let edits = [(phrase.word.span.to(*span), source.clone())].into_iter().chain(quantifiers());
        let help = format!("write `{source}`, and put `all`, `some` or `no` before each condition on it");
        return Some(problem.help(help).fix(format!("write `{source}`"), edits));
    }
    if !phrase.is_list && json_path::has_wildcard(text) {
        let edits = [(phrase.word.span.start(), "each ".to_owned())].into_iter().chain(quantifiers());
        let problem = warning("without `each`, a `*` in a path is only the key \"*\"".into());
        let help = "put `each` before the source, and `all`, `some` or `no` before each condition on it";
        return Some(problem.help(help).fix("make it a list with `each`", edits));
    }
    let is_foreign = |key: &&str| match text.starts_with('/') {
        true => key.ends_with("[]") || key.ends_with("[*]") || key.ends_with("[0]"),
        false => json_path::is_query(key),
    };
    let key = keys().find(is_foreign)?;
    let help = "a path has only keys, indexes from 0, and after `each` also `*` and `**`";
    Some(warning(format!("{} is read as a key, letter for letter", quoted(key))).help(help))
}

/// The edits that turn the conditions on `field`, in its own file, into conditions on a list.
fn quantifiers(files: &Files, api: &ast::Api, field: &ast::Field) -> Vec<(Span, String)> {
    let policies = files.policies.iter().filter(|policy| policy.span.file() == field.name.span.file());
    let events = policies
        .flat_map(events_of)
        .filter(|event| event.side == field.side && event.api.text == api.name.text);
    let mut edits = Vec::new();
    let comparisons =
        events.flat_map(ast::Event::comparisons).filter(|one| one.field.text == field.name.text);
    for comparison in comparisons.take(MAX_REWRITTEN) {
        // `no f = x` holds for an absent list, as `f != x` did for an absent field.
        let (quantifier, operator) = match comparison.operator {
            Operator::Into => continue,
            Operator::NotEqual => ("no ", Some("=")),
            Operator::NotIn => ("no ", Some("in")),
            _ => ("all ", None),
        };
        edits.push((comparison.span.start(), quantifier.to_owned()));
        edits.extend(operator.map(|operator| (comparison.operator_span, operator.to_owned())));
    }
    edits
}

fn name(phrase: &Phrase) -> Option<Problem> {
    let (kind, Word { text, span }) = (phrase.word.text.as_str(), phrase.argument);
    let message = format!("this reads only a {kind} that is named {}, letter for letter", quoted(text));
    let problem = Problem::warning(Warning::LiteralKey, *span, message);
    if text.contains('*') {
        return Some(problem.help("names have no wildcards: declare a field for each"));
    }
    let lower = text.to_ascii_lowercase();
    if kind == "header" && lower == "bearer" && !phrase.is_list {
        return Some(problem.write(phrase.word.span.to(*span), "bearer"));
    }
    let mended = if kind != "header" {
        text.trim().trim_start_matches(['?', '&']).split('=').next()?.to_owned()
    } else if let Some(variable) = lower.trim_start_matches('$').strip_prefix("http_") {
        variable.replace('_', "-")
    } else {
        text.split_once("headers.")?.1.to_owned()
    };
    (mended != *text && !mended.is_empty()).then(|| problem.write(*span, quoted(&mended)))
}

fn regex(phrase: &Phrase) -> Option<Problem> {
    let Word { text, span } = phrase.argument;
    let warning = |message: &str| Problem::warning(Warning::NotARegex, *span, message);
    if let Some(mended) = text_pattern::without_slashes(text) {
        return Some(
            warning("the slashes are part of this regular expression").write(*span, quoted(&mended)),
        );
    }
    if let Some(mended) = text_pattern::of_glob(text).filter(|_| text_pattern::is_glob(text)) {
        let problem = warning("this is read as a regular expression, and not as a pattern with wildcards");
        return Some(problem.write(*span, quoted(&mended)));
    }
    let is_plain = !["\\", "(?", "[^", "a-", "|"].iter().any(|sign| text.contains(sign));
    (phrase.is_after_lower && is_plain && text.to_lowercase() != *text).then(|| {
        Problem::warning(Warning::ImpossibleValue, *span, "after `lower`, no value has capitals")
            .write(*span, quoted(&text.to_lowercase()))
    })
}

fn separator(written: &Word) -> Option<Problem> {
    let mended = match written.text.as_str() {
        "\\s" | "\\s+" | " +" | "\\s*" => Some(" "),
        ",\\s*" | "\\s*,\\s*" | ", *" | ", ?" => Some(","),
        escaped @ ("\\|" | "\\.") => Some(&escaped[1..]),
        class if class.len() > 2 && class.starts_with('[') && class.trim_end_matches('+').ends_with(']') => {
            None
        }
        _ => return None,
    };
    let message = "`split` takes its separator letter for letter, and not as a regular expression";
    let problem = Problem::warning(Warning::NotARegex, written.span, message);
    Some(match mended {
        Some(mended) => problem.write(written.span, quoted(mended)),
        None => problem.help(r#"split once for each separator, or write `matches "[^,; ]+"`"#),
    })
}

/// A source that the messages of this API do not have.
fn misplaced(api: &ast::Api, field: &ast::Field) -> Option<Problem> {
    let is_word = |term: &Term, text: &str| matches!(term, Term::Word(word) if word.text == text);
    // What is read from the message itself comes after the last `of`.
    let origin = field.source.rsplit(|term| is_word(term, "of")).next()?;
    let Term::Word(kind) = origin.iter().find(|term| !is_word(term, "each"))? else { return None };
    let all_are = |methods: &[&str]| api.routes.iter().all(|route| methods.contains(&&*route.method.text));
    let warning = |message: &str| Problem::warning(Warning::MisplacedSource, kind.span, message);
    match (field.side, kind.text.as_str()) {
        (_, "json" | "form" | "query") if all_are(&["grpc"]) => {
            let problem =
                warning(&format!("a gRPC message is protobuf, which `{}` does not read", kind.text));
            Some(
                problem
                    .help("write `proto`, and `import` the schema")
                    .fix("write `proto`", [(kind.span, "proto".into())]),
            )
        }
        (Side::Call, "form") if all_are(&["GET", "HEAD"]) => Some(
            warning("`form` reads the body, and a form sent with `GET` is in the URL")
                .write(kind.span, "query"),
        ),
        (Side::Ret, "json" | "form" | "body") if all_are(&["HEAD"]) => Some(
            warning("the reply to `HEAD` has no body").help("read a header, or declare the route with `GET`"),
        ),
        (Side::Ret, "bearer" | "claim") => {
            let help =
                r#"read it on the `call`, or say where the reply has it: `claim "sub" of json "token"`"#;
            Some(warning("this reads the header `Authorization`, which a reply does not have").help(help))
        }
        (Side::Call, "bearer") if origin.len() < field.source.len() && is_word(&field.source[0], "json") => {
            Some(warning("a token is not JSON").help(r#"write `claim "…"` for what is inside it"#))
        }
        _ => None,
    }
}
