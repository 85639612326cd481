//! Warns of a policy that no call tree can keep, of steps that none can take, and of a policy that all of them keep.

use foldhash::HashSet;

use super::alphabet::Label;
use super::expression::{Checked, Matches};
use super::letters::Letters;
use super::transducer::Transducer;
use super::{Budget, trees};
use crate::api::Side;
use crate::diagnostic::{Problem, Report, Warning};
use crate::source::Span;
use crate::syntax::ast::{self, PatternKind};

pub(crate) struct Compiled<'a> {
    pub written: &'a ast::Policy,
    pub checked: &'a Checked,
    pub letters: &'a Letters,
    pub transducer: &'a Transducer,
    pub starters: &'a [Label],
    /// Of the policy's file.
    pub text: &'a str,
}

impl Compiled<'_> {
    /// Says nothing where finding out would cost more than `budget`.
    pub fn check(&self, budget: &mut Budget, report: &mut Report) {
        if self.written.is_ban {
            return;
        }
        let Some(taken) = trees::transitions_taken(self.transducer, self.letters, self.starters, budget)
        else {
            return;
        };
        if taken.is_empty() {
            report.add(self.no_match());
        } else if let Some(step) = self.dead_step(&taken, budget) {
            let problem = Problem::warning(
                Warning::DeadStep,
                step,
                "no call tree that takes this step can match the pattern",
            );
            report.add(problem.help("each `call` needs its `ret` on the same way through the pattern, and `|` takes all up to the nearest bracket"));
        } else if self.allows_everything() {
            let message = format!("policy `{}` allows every call that it sees", self.checked.name);
            let help = "add a condition, an order or `strict`. `over all` makes the other requests visible";
            report.add(Problem::warning(Warning::AllowsEverything, self.checked.span, message).help(help));
        }
    }

    fn no_match(&self) -> Problem {
        let (name, pattern) = (&self.checked.name, &self.written.pattern);
        let problem = Problem::warning(
            Warning::NoMatch,
            self.checked.span,
            format!("no call tree can match policy `{name}`"),
        )
        .help("an execution is one call up to its own `ret`, with the calls it made nested inside");
        let has_names = !self.checked.binders.is_empty();
        let (call, edits) = match (&pattern.kind, &self.checked.when) {
            (PatternKind::Sequence(parts), Some(when)) if parts.is_empty() => (when.span, Vec::new()),
            (PatternKind::Event(event), None) if !has_names => (
                event.span,
                vec![(self.checked.span.end(), format!(" when {}", &self.text[event.span.range()]))],
            ),
            _ => return problem,
        };
        let call = super::ambiguity::one_line(&self.text[call.range()]);
        problem
            .help(format!("to ban the call, write `policy {name} when {call} {{ never }}`"))
            .fix("ban the call", edits.into_iter().chain([(pattern.span, "never".into())]))
    }

    /// The first step that names an event, and that no matching tree takes.
    fn dead_step(&self, taken: &HashSet<(u32, u32)>, budget: &mut Budget) -> Option<Span> {
        let steps = &self.checked.steps;
        let mut is_taken = vec![false; steps.len()];
        for &(state, letter) in taken {
            let expected = &self.transducer.states[state as usize].expected;
            budget.spend(expected.len()).ok()?;
            for step in expected.iter().map(|&step| step as usize) {
                is_taken[step] |= self.checked.accepts_label(&steps[step], self.letters.label(letter))
                    && self.letters.satisfies(letter, step);
            }
        }
        // Conditions that no event meets have a warning of their own, and the steps after them need none.
        let mut named = steps.iter().enumerate().filter_map(|(number, step)| match step.matches {
            Matches::One(label) if !step.written.is_empty() => Some((number, label)),
            _ => None,
        });
        let is_possible = |(number, label)| {
            self.letters.of_label(label).any(|letter| self.letters.satisfies(letter, number))
        };
        if is_taken.iter().all(|is_taken| *is_taken) || !named.clone().all(is_possible) {
            return None;
        }
        named.find(|&(number, _)| !is_taken[number]).map(|(number, _)| steps[number].span)
    }

    /// Whether the pattern lets other APIs be called freely and asks nothing of them. A pattern that only keeps its
    /// first API from calling itself does say something.
    fn allows_everything(&self) -> bool {
        let Compiled { checked, letters, transducer, .. } = *self;
        let has_conditions = checked.steps.iter().any(|step| checked.slots_of(step) != 0);
        let [root] = *self.starters else { return false };
        let letter = |label| letters.of_label(label).start;
        let Some(first) =
            transducer.table.get(0, letter(root)).filter(|_| !has_conditions && !checked.options.strict)
        else {
            return false;
        };
        let others: Vec<Label> =
            checked.alphabet.labels().filter(|label| label.ret() != root.ret()).collect();
        let has_wildcard = checked.steps.iter().any(|step| !matches!(step.matches, Matches::One(_)));
        let can_end = |state| {
            let end = transducer.table.get(state, letter(root.ret()));
            end.is_some_and(|end| transducer.states[end.to as usize].accepts)
        };
        // A tree is allowed if each of its calls comes back to the state that it left.
        let comes_back = |state: u32, call: &Label| {
            let inside = transducer.table.get(state, letter(*call));
            inside
                .filter(|inside| inside.to == state)
                .and_then(|_| transducer.table.get(state, letter(call.ret())))
                .is_some_and(|back| back.to == state)
        };
        (has_wildcard || !others.is_empty())
            && can_end(first.to)
            && others.iter().filter(|label| label.side() == Side::Call).all(|call| comes_back(first.to, call))
    }
}
