//! Reads the words after a field's `=`, such as `each json "*.from" of json "result.text" lower`.
//!
//! The grammar takes any words here, so that none of them has to be reserved. They form
//! `SOURCE (of SOURCE | WORD)*`. The last source is read first, and the words apply to the result of the first.

use super::paths::{header_name, json_path, proto_path};
use crate::api::field::PEER;
use crate::api::route::Route;
use crate::api::schema::Schemas;
use crate::api::{Field, FieldSource, Issuer, Refinement, Selection, Side, TextPattern};
use crate::diagnostic::Problem;
use crate::foreign::text_pattern;
use crate::limits;
use crate::source::Span;
use crate::syntax::ast::{self, Term, Word};
use crate::text::quoted;

const WORDS: [&str; 9] =
    ["split", "match", "matches", "lower", "default", "unreadable", "present", "of", "by"];

/// What a source is declared beside.
pub(super) struct Context<'c> {
    pub side: Side,
    pub api: &'c ast::Api,
    /// Those of the API's routes that are valid.
    pub routes: &'c [Route],
    pub schemas: &'c Schemas,
    pub issuers: &'c [Issuer],
}

/// One source as it is written, such as `each json "a.*"`.
struct Part<'t> {
    selection: Selection,
    kind: &'t Word,
    argument: Option<&'t Word>,
    issuer: Option<usize>,
}

struct Terms<'t> {
    rest: &'t [Term],
    /// Of the term that was taken last.
    span: Span,
}

impl<'t> Terms<'t> {
    fn next_if<T>(&mut self, take: impl Fn(&'t Term) -> Option<T>) -> Option<T> {
        let (first, rest) = self.rest.split_first()?;
        let taken = take(first)?;
        (self.rest, self.span) = (rest, first.span());
        Some(taken)
    }

    fn word(&mut self) -> Option<&'t Word> {
        self.next_if(|term| if let Term::Word(word) = term { Some(word) } else { None })
    }

    fn string(&mut self) -> Option<&'t Word> {
        self.next_if(|term| if let Term::String(text) = term { Some(text) } else { None })
    }

    fn group(&mut self) -> Option<&'t [Term]> {
        self.next_if(|term| if let Term::Group(terms, _) = term { Some(&terms[..]) } else { None })
    }

    fn lacks(&self, word: &str, example: &str) -> Problem {
        Problem::error(self.span, format!("something has to follow `{word}`"))
            .help(format!("write `{word} {example}`"))
    }

    fn part(&mut self) -> Result<Part<'t>, Problem> {
        let missing =
            |span| Problem::error(span, "a source is missing here").help("write one, as in `json \"id\"`");
        let first = self.word().ok_or_else(|| missing(self.rest.first().map_or(self.span, Term::span)))?;
        let selections = [Selection::Each, Selection::Keys, Selection::Stream];
        let selection = selections.into_iter().find(|selection| selection.word() == first.text);
        let kind = match selection {
            Some(_) => self.word().ok_or_else(|| self.lacks(&first.text, "json \"items.*.id\""))?,
            None => first,
        };
        let part = Part {
            selection: selection.unwrap_or(Selection::One),
            kind,
            argument: self.string(),
            issuer: None,
        };
        part.check_form().map(|()| part)
    }
}

impl Context<'_> {
    pub fn field(&self, name: &Word, terms: &[Term]) -> Result<Field, Problem> {
        if let Some(excess) = terms.get(limits::SOURCE_WORDS) {
            let problem = Problem::past_limit(excess.span(), limits::SOURCE_WORDS, "words in one source");
            return Err(problem.help("read the value in fewer steps"));
        }
        let mut terms = Terms { rest: terms, span: name.span };
        let (mut parts, mut words, mut grouped) = (vec![terms.part()?], Vec::new(), None);
        while let Some(word) = terms.word() {
            match word.text.as_str() {
                "of" if grouped.is_some() => {
                    return Err(Problem::error(word.span, "`of` comes after a source in brackets")
                        .help("move it inside them"));
                }
                "of" => match terms.group() {
                    Some(inner) => grouped = Some(self.field(name, inner)?),
                    None => parts.push(terms.part()?),
                },
                "by" => self.verify(&mut parts, &mut terms)?,
                _ => words.push((word.span, refinement(word, &mut terms)?)),
            }
        }
        if let Some(stray) = terms.rest.first() {
            return Err(Problem::error(stray.span(), "no word takes this").help("remove it"));
        }
        // Issuers differ in whether `scope` is one string or an array, and `split` has to give a list of either.
        let first_word = words.iter().map(|(_, word)| word).find(|word| !matches!(word, Refinement::Lower));
        if let (Some(Refinement::Split(_)), Some(outer)) = (first_word, parts.first_mut())
            && outer.selection == Selection::One
            && matches!(outer.kind.text.as_str(), "json" | "claim")
        {
            outer.selection = Selection::Each;
        }
        let mut inside_out = parts.iter().rev();
        let innermost = grouped.map(Ok).or_else(|| inside_out.next().map(|part| self.origin(name, part)));
        let mut field = innermost.ok_or_else(|| terms.lacks("=", "json \"id\""))??;
        for part in inside_out {
            field.refinements.push(part.out_of_value()?);
        }
        for (span, refinement) in words {
            if matches!(refinement, Refinement::Present) && !field.is_list() {
                return Err(Problem::error(span, "`present` is for lists, and this is one value")
                    .help("put `each` before the source, or remove `present`"));
            }
            field.refinements.push(refinement);
        }
        Ok(field)
    }

    /// `by` belongs to the nearest `claim` before it.
    fn verify(&self, parts: &mut [Part], terms: &mut Terms) -> Result<(), Problem> {
        let claim = parts.iter_mut().rfind(|part| part.kind.text == "claim" && part.issuer.is_none());
        let claim = claim.ok_or_else(|| {
            Problem::error(terms.span, "`by` verifies the token of a `claim`")
                .help("write `claim \"sub\" by NAME`")
        })?;
        let name = terms.word().ok_or_else(|| terms.lacks("by", "NAME"))?;
        let names = self.issuers.iter().map(|issuer| issuer.name.as_str());
        let place = names.clone().position(|known| known == name.text).ok_or_else(|| {
            let advice = format!("declare it, as in `issuer {} = jwks \"keys.json\" {{ … }}`", name.text);
            Problem::error(name.span, format!("there is no issuer named `{}`", name.text))
                .suggest(&name.text, names, advice)
        })?;
        claim.issuer = Some(place);
        Ok(())
    }

    /// The field that reads `part` from the message itself.
    fn origin(&self, name: &Word, part: &Part) -> Result<Field, Problem> {
        let kind = part.kind.text.as_str();
        if self.side == Side::Ret && matches!(kind, "query" | "path" | "peer") {
            return Err(part.wrong(format!("a return has no {kind}")).help("read it on the `call`"));
        }
        let field = |source| Field { selection: part.selection, ..Field::plain(&name.text, source) };
        let argument = match (kind, part.argument) {
            ("bearer", _) => return Ok(field(FieldSource::Bearer)),
            ("peer", _) => return Ok(field(FieldSource::Header(PEER.into()))),
            (_, Some(argument)) => argument,
            (_, None) => return Ok(field(FieldSource::Body)),
        };
        let text = argument.text.clone();
        Ok(match kind {
            "header" => field(FieldSource::Header(header_name(argument)?)),
            "query" => field(FieldSource::Query(text)),
            "cookie" => field(FieldSource::Cookie(text)),
            "form" => field(FieldSource::Form(text)),
            "json" => field(FieldSource::Json(json_path(part.kind, argument, part.selection)?)),
            "claim" if part.issuer.is_none() && part.selection == Selection::One => {
                field(FieldSource::Claim {
                    path: json_path(part.kind, argument, part.selection)?,
                    name: text,
                })
            }
            "claim" => Field {
                refinements: vec![part.out_of_value()?],
                ..Field::plain(&name.text, FieldSource::Bearer)
            },
            "proto" => {
                let (path, inside) = proto_path(self, argument, part.selection)?;
                let refinements = inside.map(|rest| Refinement::Json(Selection::Each, rest));
                Field { refinements: Vec::from_iter(refinements), ..field(FieldSource::Proto(path)) }
            }
            _ if self.routes.len() < self.api.routes.len()
                || self.routes.iter().any(|route| route.binds(&text)) =>
            {
                field(FieldSource::Path(text))
            }
            _ => {
                return Err(super::routes::lacks_placeholder(self.api, argument));
            }
        })
    }
}

impl Part<'_> {
    fn wrong(&self, message: String) -> Problem {
        Problem::error(self.kind.span, message)
    }

    /// Checks that the source exists, and that it goes with its selection and its string.
    fn check_form(&self) -> Result<(), Problem> {
        let kind = self.kind.text.as_str();
        let kinds = || FieldSource::KEYWORDS.into_iter().chain(["peer"]);
        if !kinds().any(|known| known == kind) {
            let listed = format!("the sources are: {}", Vec::from_iter(kinds()).join(", "));
            let known = kinds().chain(["each", "keys", "stream"]);
            return Err(self
                .wrong(format!("there is no source named `{kind}`"))
                .suggest(kind, known, listed));
        }
        let fitting: &[&str] = match self.selection {
            Selection::One => &[kind],
            Selection::Each => &["json", "proto", "query", "header", "form", "claim"],
            Selection::Keys => &["json"],
            Selection::Stream => &["json", "proto"],
        };
        if !fitting.contains(&kind) {
            let word = self.selection.word();
            let problem = self.wrong(format!("`{word}` does not go with `{kind}`"));
            return Err(problem.help(format!("`{word}` goes before: {}", fitting.join(", "))));
        }
        let may_be_empty = kind == "json" && self.selection != Selection::One;
        match (matches!(kind, "bearer" | "body" | "peer"), self.argument) {
            (true, None) => Ok(()),
            (true, Some(_)) => Err(self.wrong(format!("`{kind}` takes no name")).help("remove the string")),
            (false, Some(argument)) if may_be_empty || !argument.text.is_empty() => Ok(()),
            (false, _) => Err(self
                .wrong(format!("`{kind}` needs to know what to read"))
                .help(format!("write `{kind} \"name\"`"))),
        }
    }

    /// This source, read out of the value of another.
    fn out_of_value(&self) -> Result<Refinement, Problem> {
        let Part { selection, issuer, .. } = *self;
        match (self.kind.text.as_str(), self.argument) {
            _ if selection == Selection::Stream => Err(self
                .wrong("a stream is a message's body, so it comes from no other source".into())
                .help("write `stream` before the last source, as in `json \"id\" of stream json \"text\"`")),
            ("json", Some(path)) => Ok(Refinement::Json(selection, json_path(self.kind, path, selection)?)),
            ("form", Some(name)) => Ok(Refinement::Form(selection, name.text.clone())),
            ("claim", Some(name)) => Ok(Refinement::Claim {
                selection,
                name: name.text.clone(),
                path: json_path(self.kind, name, selection)?,
                issuer,
            }),
            (kind, _) => Err(self
                .wrong(format!("`{kind}` cannot be read out of another source"))
                .help("`json`, `claim` and `form` go before `of`")),
        }
    }
}

fn refinement(word: &Word, terms: &mut Terms) -> Result<Refinement, Problem> {
    let mut pattern = || {
        let written = terms.string().ok_or_else(|| terms.lacks(&word.text, "\"^logs-(.+)$\""))?;
        if written.text.contains('\u{8}') {
            let problem = Problem::error(written.span, "in a string, `\\b` is a backspace");
            return Err(problem.help(r"write `\\b` for the edge of a word"));
        }
        TextPattern::new(&written.text).map_err(|cause| {
            let problem = Problem::error(written.span, "this is not a regular expression").help(cause);
            match text_pattern::of_glob(&written.text).filter(|_| text_pattern::is_glob(&written.text)) {
                Some(mended) => problem.write(written.span, quoted(&mended)),
                None => problem,
            }
        })
    };
    match word.text.as_str() {
        "match" => pattern().map(Refinement::Match),
        "matches" => pattern().map(Refinement::Matches),
        "lower" => Ok(Refinement::Lower),
        "present" => Ok(Refinement::Present),
        "split" => match terms.string() {
            Some(separator) if !separator.text.is_empty() => Ok(Refinement::Split(separator.text.clone())),
            Some(empty) => {
                Err(Problem::error(empty.span, "a separator cannot be empty").help("write `split \" \"`"))
            }
            None => Err(terms.lacks("split", "\" \"")),
        },
        "default" => {
            let constant =
                terms.next_if(Term::constant).ok_or_else(|| terms.lacks("default", "\"anonymous\""))?;
            Ok(Refinement::Default(constant.scalar()))
        }
        "unreadable" => {
            let constant = terms.next_if(Term::constant).ok_or_else(|| terms.lacks("unreadable", "\"?\""))?;
            Ok(Refinement::Unreadable(constant.scalar()))
        }
        other => {
            let listed = format!("after a source may come: {}", WORDS.join(", "));
            Err(Problem::error(word.span, format!("`{other}` means nothing here"))
                .suggest(other, WORDS, listed))
        }
    }
}
