//! The two machines as people would read them.

use std::collections::BTreeMap;

use super::Policy;
use crate::machine::automaton::Token;
use crate::machine::expression::{Binder, Matches, Step};
use crate::machine::table::{Edge, Table};
use crate::source::Span;
use crate::syntax::ast::ScopeKind;

/// How large a policy's machines are.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Size {
    pub transducer_states: usize,
    pub transducer_transitions: usize,
    pub automaton_states: usize,
    pub automaton_transitions: usize,
    /// The most names in scope at once.
    pub registers: usize,
    /// Whether a forbidden set can hold values besides the registers.
    pub has_forbidden_sets: bool,
}

/// A machine to draw. Node 0 is the start.
#[derive(Debug)]
#[non_exhaustive]
pub struct Graph {
    pub nodes: Vec<GraphNode>,
    pub edges: Vec<GraphEdge>,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct GraphNode {
    pub accepts: bool,
    /// How many scopes are open.
    pub level: usize,
}

/// All transitions between two nodes, with a line of text for each kind.
#[derive(Debug)]
#[non_exhaustive]
pub struct GraphEdge {
    pub from: usize,
    pub to: usize,
    pub labels: Vec<String>,
}

impl Policy {
    pub fn size(&self) -> Size {
        let (states, edges) = (&self.automaton.states, self.automaton.table.edges());
        // Some new name has a value while an outer one may still be waiting for its own.
        let may_forbid = |edge: &Edge| {
            let (from, to) = (states[edge.from as usize], states[edge.to as usize]);
            edge.input == Token::Close.input()
                && from.scopes.fresh != to.scopes.fresh
                && to.scopes.fresh & to.bindable != 0
        };
        Size {
            transducer_states: self.transducer.states.len(),
            transducer_transitions: self.transducer.table.edges().len(),
            automaton_states: states.len(),
            automaton_transitions: edges.len(),
            registers: states.iter().map(|state| state.scopes.depth.into()).max().unwrap_or(0),
            has_forbidden_sets: edges.iter().any(may_forbid),
        }
    }

    /// A step of the pattern that the transducer follows on `letter`.
    pub(super) fn step_taken(&self, state: u32, letter: u32) -> Option<&Step> {
        let effect = &self.transducer.effects[self.transducer.table.get(state, letter)?.output as usize];
        let expected = self.transducer.states[state as usize].expected.iter().map(|&step| step as usize);
        let mut taken = expected.filter(|&step| {
            self.checked.accepts_label(&self.checked.steps[step], self.letters.label(letter))
                && self.checked.steps[step].checks == effect.checks
                && self.letters.satisfies(letter, step)
                && self.checked.scopes_of(&self.checked.steps[step]) == effect.scopes
        });
        taken.next().map(|step| &self.checked.steps[step])
    }

    pub fn transducer_graph(&self) -> Graph {
        let states = &self.transducer.states;
        let label = |edge: &Edge| {
            let effect = &self.transducer.effects[edge.output as usize];
            let step = self.step_taken(edge.from, edge.input)?;
            let closed = states[edge.from as usize].scopes.depth - effect.keep;
            let opened = self.checked.binders_of(step).into_iter().skip(effect.keep.into()).map(opening);
            let output: Vec<String> = (0..closed).map(|_| "close".to_owned()).chain(opened).collect();
            let event = self.event_text(step, edge.input, true);
            Some(if output.is_empty() { event } else { format!("{event} / {}", output.join(", ")) })
        };
        let nodes =
            states.iter().map(|state| GraphNode { accepts: state.accepts, level: state.scopes.depth.into() });
        graph(nodes, &self.transducer.table, label)
    }

    pub fn automaton_graph(&self) -> Graph {
        // Walking both machines together finds the words of the policy for each token.
        let mut words: BTreeMap<(u32, u32), String> = BTreeMap::new();
        let mut twin: Vec<Option<u32>> = vec![None; self.transducer.states.len()];
        twin[0] = Some(0);
        for edge in self.transducer.table.edges() {
            let (Some(mut at), Some(step)) =
                (twin[edge.from as usize], self.step_taken(edge.from, edge.input))
            else {
                continue;
            };
            let effect = &self.transducer.effects[edge.output as usize];
            let binders = self.checked.binders_of(step);
            let slots = self.checked.alphabet.slots(self.letters.label(edge.input));
            let closed = (effect.keep..self.transducer.states[edge.from as usize].scopes.depth)
                .map(|_| (Token::Close, "close".to_owned()));
            let opened = binders
                .iter()
                .skip(effect.keep.into())
                .map(|b| (Token::Open { fresh: b.kind == ScopeKind::New }, opening(b)));
            let letter = (Token::Letter(edge.input), self.event_text(step, edge.input, false));
            let names = effect.names.iter().map(|&name| {
                let (field, binder) =
                    (&slots[usize::from(name.slot)].name, &binders[usize::from(name.register)].name);
                (name.into(), format!("{field} {} {binder}", if name.negated { "!=" } else { "=" }))
            });
            let checks =
                effect.checks.map(|checks| (Token::Checks(checks), self.conditions_text(&step.check_spans)));
            for (token, text) in closed.chain(opened).chain([letter]).chain(names).chain(checks) {
                words.entry((at, token.input())).or_insert(text);
                at = self.automaton.next(at, token).unwrap_or(at);
            }
            twin[edge.to as usize].get_or_insert(at);
        }
        let label = |edge: &Edge| {
            Some(words.get(&(edge.from, edge.input)).cloned().unwrap_or_else(|| "close".to_owned()))
        };
        let nodes = self
            .automaton
            .states
            .iter()
            .map(|state| GraphNode { accepts: state.accepts, level: state.scopes.depth.into() });
        graph(nodes, &self.automaton.table, label)
    }

    fn conditions_text(&self, spans: &[Span]) -> String {
        Vec::from_iter(spans.iter().map(|&span| self.text_at(span))).join(", ")
    }

    fn event_text(&self, step: &Step, letter: u32, with_names: bool) -> String {
        let label = self.letters.label(letter);
        if !matches!(step.matches, Matches::One(_)) {
            return self.letters.example(letter, &self.checked);
        }
        if with_names || (step.names.is_empty() && step.checks.is_none()) {
            return self.step_text(step);
        }
        let tests = self.conditions_text(&step.guard_spans);
        self.checked.alphabet.describe(label) + &if tests.is_empty() { tests } else { format!("({tests})") }
    }
}

fn opening(binder: &Binder) -> String {
    format!("{} {}", binder.kind, binder.name)
}

fn graph(
    nodes: impl Iterator<Item = GraphNode>,
    table: &Table,
    label: impl Fn(&Edge) -> Option<String>,
) -> Graph {
    let mut bundles: BTreeMap<(usize, usize), indexmap::IndexSet<String>> = BTreeMap::new();
    for edge in table.edges() {
        bundles.entry((edge.from as usize, edge.to as usize)).or_default().extend(label(edge));
    }
    let edges = bundles.into_iter().map(|((from, to), labels)| GraphEdge {
        from,
        to,
        labels: Vec::from_iter(labels),
    });
    Graph { nodes: nodes.collect(), edges: edges.collect() }
}
