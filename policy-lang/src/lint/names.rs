//! Names and sets that never compare one value with another.

use foldhash::HashMap;

use super::Files;
use crate::diagnostic::{Problem, Report, Warning};
use crate::source::Span;
use crate::syntax::ast::{self, Operand, Operator, Pattern, PatternKind, ScopeKind, Word};

/// The names of one policy, by their spelling.
pub(super) struct Scopes<'a>(HashMap<&'a str, Vec<Name>>);

pub(super) struct Name {
    scope: Span,
    pub is_set: bool,
    /// It compares nothing with anything.
    pub is_idle: bool,
}

/// Names of one spelling that a string is held against. A policy with more has them in a generated list.
const MAX_NAMESAKES: usize = 64;

impl Scopes<'_> {
    /// The innermost name that is spelled so and in scope at `place`.
    pub fn around(&self, spelling: &str, place: Span) -> Option<&Name> {
        self.0.get(spelling)?.iter().take(MAX_NAMESAKES).rfind(|name| name.scope.contains(place))
    }
}

/// What a part of a pattern can do with one name, along some way through it.
#[derive(Clone, Copy, Default)]
struct Flow {
    gives: bool,
    asks: bool,
    asks_after_giving: bool,
    /// The name in the first condition that has it.
    first_use: Option<Span>,
}

impl Flow {
    fn or(self, other: Flow) -> Flow {
        Flow {
            gives: self.gives || other.gives,
            asks: self.asks || other.asks,
            asks_after_giving: self.asks_after_giving || other.asks_after_giving,
            first_use: self.first_use.or(other.first_use),
        }
    }

    fn then(self, next: Flow) -> Flow {
        let either = self.or(next);
        Flow { asks_after_giving: either.asks_after_giving || (self.gives && next.asks), ..either }
    }

    fn of_event(event: &ast::Event, name: &str) -> Flow {
        let each = event.comparisons().filter_map(|comparison| match &comparison.operand {
            Operand::Name(used) if used.text == name => Some(Flow {
                gives: matches!(comparison.operator, Operator::Equal | Operator::Into),
                asks: comparison.operator != Operator::Into,
                asks_after_giving: false,
                first_use: Some(used.span),
            }),
            _ => None,
        });
        each.fold(Flow::default(), Flow::then)
    }

    fn of(pattern: &Pattern, name: &str) -> Flow {
        let joined = |parts: &[Pattern], join: fn(Flow, Flow) -> Flow| {
            parts.iter().map(|part| Flow::of(part, name)).fold(Flow::default(), join)
        };
        match &pattern.kind {
            PatternKind::Event(event) => Flow::of_event(event, name),
            PatternKind::Always(events) => {
                let once =
                    events.iter().map(|event| Flow::of_event(event, name)).fold(Flow::default(), Flow::or);
                once.then(once)
            }
            PatternKind::Sequence(parts) => joined(parts, Flow::then),
            PatternKind::Choice(parts) => joined(parts, Flow::or),
            PatternKind::Interleave(parts) => joined(parts, |one, other| one.then(other).or(other.then(one))),
            PatternKind::Repeat(body, counts) => {
                let once = Flow::of(body, name);
                if counts.iter().any(|count| count.max.is_none_or(|max| max > 1)) {
                    once.then(once)
                } else {
                    once
                }
            }
            PatternKind::Scope { names, body, .. } if names.iter().all(|inner| inner.text != name) => {
                Flow::of(body, name)
            }
            _ => Flow::default(),
        }
    }
}

/// One name where it is opened.
struct Opened<'a> {
    word: &'a Word,
    kind: ScopeKind,
    /// The whole of `let a, b { … }`.
    scope: &'a Pattern,
    flow: Flow,
    /// It is `new`, and so is a name with a value around it or inside it.
    has_to_differ: bool,
}

pub(super) fn check<'a>(files: &Files, policy: &'a ast::Policy, report: &mut Report) -> Scopes<'a> {
    let (mut opened, mut fresh_around): (Vec<Opened>, Vec<usize>) = (Vec::new(), Vec::new());
    policy.pattern.walk(&mut |scope| {
        let PatternKind::Scope { kind, names, body } = &scope.kind else { return };
        fresh_around.retain(|&outer| opened[outer].scope.span.contains(scope.span));
        for (place, word) in names.iter().enumerate() {
            let is_hidden = names[place + 1..].iter().any(|later| later.text == word.text);
            let flow = if is_hidden { Flow::default() } else { Flow::of(body, &word.text) };
            let is_fresh = *kind == ScopeKind::New && flow.gives;
            let has_to_differ = is_fresh && !fresh_around.is_empty();
            if is_fresh {
                for &outer in &fresh_around {
                    opened[outer].has_to_differ = true;
                }
                fresh_around.push(opened.len());
            }
            opened.push(Opened { word, kind: *kind, scope, flow, has_to_differ });
        }
    });
    let mut scopes = Scopes(HashMap::default());
    for one in &opened {
        let problem = one.problem(files);
        let name =
            Name { scope: one.scope.span, is_set: one.kind == ScopeKind::Set, is_idle: problem.is_some() };
        scopes.0.entry(&one.word.text).or_default().push(name);
        if let Some(problem) = problem {
            report.add(problem);
        }
    }
    scopes
}

impl Opened<'_> {
    fn problem(&self, files: &Files) -> Option<Problem> {
        let (Word { text, span }, flow) = (self.word, self.flow);
        let warning = |warning, message: String| Problem::warning(warning, *span, message);
        let Some(first_use) = flow.first_use else {
            let (noun, example) = if self.kind == ScopeKind::Set { ("set", "into") } else { ("name", "=") };
            let problem = warning(Warning::UnusedName, format!("the {noun} `{text}` is never used"));
            let problem =
                problem.help(format!("use it in a condition, as in `(id {example} {text})`, or remove it"));
            return Some(problem.fix(format!("remove `{text}`"), self.removal(files)));
        };
        match self.kind {
            _ if flow.asks_after_giving || self.has_to_differ => None,
            ScopeKind::Set if !flow.gives => Some(
                warning(Warning::EmptySet, format!("the set `{text}` is always empty"))
                    .help(format!("add a field to it, as in `(id into {text})`, or remove it")),
            ),
            ScopeKind::Set if flow.asks => Some(
                warning(Warning::EmptySet, format!("the set `{text}` is empty whenever it is asked")).help(
                    "add to it earlier, or open it outside the repetition: each pass has a set of its own",
                ),
            ),
            ScopeKind::Set => Some(
                warning(Warning::ComparesNothing, format!("nothing asks the set `{text}`"))
                    .help(format!("hold a later field against it, as in `(id in {text})`")),
            ),
            // The use that lacks a value is an error of its own.
            ScopeKind::New | ScopeKind::Let if !flow.gives => None,
            ScopeKind::New | ScopeKind::Let => {
                let problem = warning(Warning::ComparesNothing, format!("the name `{text}` is never compared with anything"))
                    .also(first_use, "this only gives it a value")
                    .help("use it a second time within one pass through its scope, or write `= any` to require only the field");
                Some(if self.uses() == 1 {
                    problem.fix(
                        "require only the field",
                        self.removal(files).into_iter().chain([(first_use, "any".into())]),
                    )
                } else {
                    problem
                })
            }
        }
    }

    fn uses(&self) -> usize {
        let mut count = 0;
        self.scope.walk(&mut |part| {
            let comparisons = part.events().iter().flat_map(ast::Event::comparisons);
            count += comparisons
                .filter(|one| matches!(&one.operand, Operand::Name(used) if used.text == self.word.text))
                .count();
        });
        count
    }

    /// The edits that take the name out of its scope, or leave only brackets of a scope that has no other.
    fn removal(&self, files: &Files) -> Vec<(Span, String)> {
        let PatternKind::Scope { names, .. } = &self.scope.kind else { return Vec::new() };
        let (own, whole) = (self.word.span, self.scope.span);
        let place = names.iter().position(|name| name.span == own).unwrap_or(0);
        match (place.checked_sub(1), names.get(place + 1)) {
            (_, Some(next)) => vec![(own.to(next.span.start()), String::new())],
            (Some(before), None) => vec![(names[before].span.end().to(own), String::new())],
            (None, None) => {
                let after = files.text(own.end().to(whole));
                let brace = own.range().end + after.find('{').map_or(0, |at| at + 1);
                let (file, range) = (whole.file(), whole.range());
                vec![
                    (Span::new(file, range.start, brace), "(".into()),
                    (Span::new(file, range.end - 1, range.end), ")".into()),
                ]
            }
        }
    }
}
