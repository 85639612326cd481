//! The verdict on one policy.
//!
//! There are two questions: does the old version refuse a trace that the new one passes, and the other way round?
//! A no takes a search that has covered every trace. A yes takes an example that the judge has confirmed.
//! Anything less leaves the question open.

use clap::ValueEnum;
use policy_lang::Side;

use super::declarations::{self, Written};
use super::doubt::Doubt;
use super::example::Example;
use super::pairing::{NEW, OLD, Pair};
use super::product::{Product, Purpose};
use super::search::search;
use super::sorts::Sorts;
use super::state::Digests;
use super::values::Variety;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    #[value(hide = true)]
    Same,
    Stricter,
    Looser,
    Neither,
    Added,
    Removed,
    Undecided,
}

/// Whether a version refuses a trace that the other passes.
pub enum Answer {
    No,
    Yes(Example),
    Open(Doubt),
}

pub struct Comparison {
    pub answers: [Answer; 2],
    /// Whether each version is marked `log`.
    pub logs: [bool; 2],
    pub changed_declarations: Vec<String>,
    /// The changes in options, and in the APIs that start executions.
    pub notes: Vec<String>,
}

impl Comparison {
    /// Each of up to three searches may take `steps`.
    pub fn of(pair: &Pair, written: &[Written; 2], steps: usize) -> Comparison {
        let mut answers = match Sorts::new(pair) {
            _ if has_same_machines(pair) => [Answer::No, Answer::No],
            Ok(sorts) => search_answers(pair, &sorts, steps),
            Err(doubt) => [Answer::Open(doubt), Answer::Open(doubt)],
        };
        for version in [OLD, NEW] {
            if let Some(request) = declarations::undecided_only_for(pair, version)
                && !matches!(answers[version], Answer::Yes(_))
            {
                let example = Example::undecided(pair, request, version);
                answers[version] = example.map_or(Answer::Open(Doubt::Declarations), Answer::Yes);
            }
        }
        Comparison {
            answers,
            logs: pair.policies.map(|policy| policy.options().log),
            changed_declarations: declarations::changes(pair, written),
            notes: notes(pair),
        }
    }

    /// What a version does with a trace that violates it.
    pub fn response(&self, version: usize) -> &'static str {
        if self.logs[version] { "logged" } else { "refused" }
    }

    pub fn verdict(&self) -> Verdict {
        if self.changed_declarations.is_empty() { self.verdict_on_events() } else { Verdict::Undecided }
    }

    /// The verdict if both versions made the same events of each request.
    pub fn verdict_on_events(&self) -> Verdict {
        let refuses_more = [OLD, NEW].map(|version| match self.answers[version] {
            // It blocks what the other only logs.
            _ if !self.logs[version] && self.logs[1 - version] => Some(true),
            Answer::No => Some(false),
            Answer::Yes(_) => Some(true),
            Answer::Open(_) => None,
        });
        match refuses_more {
            [Some(false), Some(false)] => Verdict::Same,
            [Some(false), Some(true)] => Verdict::Stricter,
            [Some(true), Some(false)] => Verdict::Looser,
            [Some(true), Some(true)] => Verdict::Neither,
            _ => Verdict::Undecided,
        }
    }
}

/// A fingerprint covers all but whether a constant is a number or text.
fn has_same_machines(pair: &Pair) -> bool {
    let numbers = |version: usize| {
        let uses = pair.fields.iter().flat_map(move |field| &field.uses[version]);
        uses.map(|(_, asked)| &asked.numbers)
    };
    pair.policies[OLD].fingerprint() == pair.policies[NEW].fingerprint() && numbers(OLD).eq(numbers(NEW))
}

fn search_answers(pair: &Pair, sorts: &Sorts, steps: usize) -> [Answer; 2] {
    let product = |purpose| Product { pair, sorts, purpose, digests: Digests::default() };
    let proof = search(&product(Purpose::Proof), [true, true], steps);
    let mut answers = proof.refused_by.map(|path| match (path, proof.doubt) {
        (None, None) => Answer::No,
        (None, Some(doubt)) => Answer::Open(doubt),
        // Only by forgetting sets can a proof find a trace that cannot happen.
        (Some(_), _) => Answer::Open(Doubt::Sets),
    });
    for variety in [Variety::Ordinary, Variety::All] {
        let product = product(Purpose::Example(variety));
        let wanted = answers.each_ref().map(|answer| matches!(answer, Answer::Open(_)));
        for (version, path) in search(&product, wanted, steps).refused_by.iter().enumerate() {
            if let Some(path) = path {
                answers[version] =
                    Example::along(&product, path, version, steps).map_or_else(Answer::Open, Answer::Yes);
            }
        }
    }
    answers
}

fn notes(pair: &Pair) -> Vec<String> {
    let [old, new] = pair.policies.map(|policy| {
        let options = policy.options();
        [
            ("`log`, which blocks nothing,", options.log),
            ("`abortable`", options.abortable),
            ("`strict`", options.strict),
            ("`over all`", options.over_all),
            ("`when`", policy.has_when()),
        ]
    });
    let mut notes = Vec::new();
    for ((option, was), (_, is)) in old.into_iter().zip(new) {
        if was != is {
            notes.push(format!("{option} is {}", if is { "added" } else { "removed" }));
        }
    }
    for (place, request) in pair.requests.iter().enumerate() {
        let labels = [OLD, NEW].map(|version| pair.label(version, place, Side::Call));
        let is_named = [OLD, NEW].map(|version| pair.named_api(version, request).is_some());
        let starts = [OLD, NEW]
            .map(|version| labels[version].is_some_and(|it| pair.policies[version].can_start_at(it)));
        let Some(naming) = [NEW, OLD].into_iter().find(|&version| is_named[version]) else { continue };
        let name = pair.programs[naming].apis().name_of(request.apis[naming]);
        let now = |is: bool| if is { "now" } else { "no longer" };
        if starts[OLD] != starts[NEW] {
            notes.push(format!("executions {} start at {name}", now(starts[NEW])));
        } else if labels[OLD].is_some() != labels[NEW].is_some() {
            notes.push(format!("it {} sees {name}", now(labels[NEW].is_some())));
        }
    }
    notes
}
