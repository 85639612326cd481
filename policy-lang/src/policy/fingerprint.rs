//! A policy's fingerprint. It covers the tables, so two sidecars that agree on it agree on every state number.

use super::Policy;
use crate::api::{Apis, Side};
use crate::machine::slot::Test;

struct Hasher(Vec<u8>);

impl Hasher {
    fn numbers(&mut self, numbers: impl IntoIterator<Item = u32>) {
        let start = self.0.len();
        self.0.extend(numbers.into_iter().flat_map(u32::to_le_bytes));
        self.0.extend(((self.0.len() - start) as u32).to_le_bytes());
    }

    fn texts<T: AsRef<str>>(&mut self, texts: impl IntoIterator<Item = T>) {
        let lengths: Vec<u32> = texts
            .into_iter()
            .map(|text| {
                self.0.extend(text.as_ref().as_bytes());
                text.as_ref().len() as u32
            })
            .collect();
        self.numbers(lengths);
    }
}

pub(super) fn of(policy: &Policy, apis: &Apis) -> [u8; 8] {
    let Policy { checked, transducer, automaton, .. } = policy;
    let mut hasher = Hasher(Vec::new());
    let options = checked.options;
    hasher.texts([&checked.name]);
    hasher.numbers([options.over_all, options.abortable, options.strict, options.log].map(u32::from));
    hasher.numbers(policy.starters.iter().map(|label| label.number().into()));
    hasher.numbers(checked.when.iter().flat_map(|when| &when.guard.tests).flat_map(Test::canonical));

    for (id, name) in &checked.alphabet.apis {
        let mut routes: Vec<String> =
            apis[*id].routes.iter().map(|route| route.canonical_with_selector(apis)).collect();
        routes.sort();
        hasher.texts(std::iter::once(name).chain(&routes));
        for side in [Side::Call, Side::Ret] {
            let slots = checked
                .alphabet
                .label(side, Some(*id))
                .map_or(&[][..], |label| checked.alphabet.slots(label));
            for slot in slots {
                hasher.texts(apis[*id].fields(side)[slot.field].canonical(&apis.issuers));
                hasher.texts(&slot.constants);
            }
            hasher.numbers(slots.iter().map(|slot| slot.named.into()));
        }
    }
    hasher.numbers(policy.letters.canonical());

    for state in &transducer.states {
        let needs = state
            .needs
            .iter()
            .flat_map(|&(label, slots)| [label.number().into(), slots as u32, (slots >> 32) as u32]);
        hasher.numbers(std::iter::once(state.accepts.into()).chain(needs));
    }
    for edge in transducer.table.edges() {
        let effect = &transducer.effects[edge.output as usize];
        let names = effect
            .names
            .iter()
            .map(|name| u32::from_le_bytes([name.slot, name.register, name.negated.into(), 0]));
        let scopes = [effect.keep.into(), effect.scopes.depth.into(), effect.scopes.fresh];
        hasher.numbers([edge.from, edge.input, edge.to].into_iter().chain(scopes).chain(names));
    }
    hasher.numbers(automaton.table.edges().iter().flat_map(|edge| [edge.from, edge.input, edge.to]));
    add_later_features(&mut hasher, policy);

    let mut fingerprint = [0; 8];
    blake3::Hasher::new_derive_key("safenom policy fingerprint")
        .update(&hasher.0)
        .finalize_xof()
        .fill(&mut fingerprint);
    fingerprint
}

/// What release 0.1 could not say adds nothing unless it is used, so older policies keep their fingerprints.
fn add_later_features(hasher: &mut Hasher, Policy { checked, transducer, flowing, .. }: &Policy) {
    if !checked.strict.is_empty() {
        hasher.texts(["strict"]);
        hasher.numbers(checked.strict.iter().map(|label| label.number().into()));
    }
    for choice in checked.when.iter().flat_map(|when| &when.guard.choices) {
        hasher.texts(["when"]);
        hasher.numbers(choice.iter().flat_map(Test::canonical));
    }
    for (label, flowing) in checked.alphabet.labels().zip(flowing) {
        for (index, slot) in checked.alphabet.slots(label).iter().enumerate() {
            if slot.bounds.is_empty() && slot.list.is_none() && !slot.keeps_number {
                continue;
            }
            hasher.texts(slot.bounds.iter().map(|(order, bound)| format!("{order} {bound}")));
            let kinds = slot.list.iter().flat_map(|list| &list.kinds_of_element);
            let facts = [
                label.number().into(),
                index as u32,
                slot.keeps_number.into(),
                (flowing >> index & 1) as u32,
            ];
            hasher.numbers(
                facts.into_iter().chain(kinds.flat_map(|&kinds| [kinds as u32, (kinds >> 32) as u32])),
            );
        }
    }
    for checks in &checked.checks {
        hasher.texts(["checks"]);
        for check in checks {
            let alternatives = check.alternatives.iter().flat_map(|alternative| alternative.canonical());
            hasher.numbers([check.is_lenient.into()].into_iter().chain(alternatives));
        }
    }
    for edge in transducer.table.edges() {
        if let Some(checks) = transducer.effects[edge.output as usize].checks {
            hasher.numbers([edge.from, edge.input, checks]);
        }
    }
}
