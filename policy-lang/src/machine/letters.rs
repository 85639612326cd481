//! Letters: the kinds of event that a policy can tell apart by label and constants.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::ops::Range;

use indexmap::IndexSet;

use super::alphabet::{Class, Label};
use super::expression::{Checked, Matches};
use super::slot::{Guard, Slot, Test};
use super::{Budget, TooLarge};
use crate::limits;
use crate::text::quoted;

pub(crate) struct Letters {
    by_label: Vec<Decision>,
    list: Vec<Letter>,
    /// By step, the place of its constant conditions among those of its label.
    guards: Vec<Option<u32>>,
}

/// Finds an event's letter with one look-up for each field that has a constant condition.
struct Decision {
    levels: Vec<Level>,
    letters: Range<u32>,
}

struct Level {
    slot: usize,
    classes: usize,
    /// By node and class, the node on the next level.
    next: Vec<u32>,
}

struct Letter {
    label: Label,
    /// The guards that hold, sorted.
    holds: Vec<u32>,
}

/// What the fields so far say about the guards of a label.
#[derive(PartialEq, Eq, Hash)]
struct Node {
    /// The guards that may still hold.
    alive: Vec<u32>,
    /// Their choices that hold already, and that have a test on a later field.
    met: Vec<(u32, usize)>,
}

impl Node {
    fn after(&self, guards: &[&Guard], slot: usize, class: Class) -> Node {
        let mut next = Node { alive: Vec::new(), met: Vec::new() };
        for &number in &self.alive {
            let guard = guards[number as usize];
            let mut is_alive = guard.tests.iter().all(|test| test.slot != slot || test.holds(class));
            let mut met = Vec::new();
            for (choice, tests) in guard.choices.iter().enumerate() {
                let holds_here = |test: &Test| test.slot == slot && test.holds(class);
                let holds = tests.iter().any(holds_here) || self.met.contains(&(number, choice));
                match tests.iter().map(|test| test.slot).max().cmp(&Some(slot)) {
                    Ordering::Less => {}
                    Ordering::Equal => is_alive &= holds,
                    Ordering::Greater => met.extend(holds.then_some((number, choice))),
                }
            }
            if is_alive {
                next.alive.push(number);
                next.met.extend(met);
            }
        }
        next
    }
}

impl Letters {
    pub fn build(policy: &Checked, budget: &mut Budget) -> Result<Letters, TooLarge> {
        let mut sets: Vec<BTreeSet<&Guard>> = policy.alphabet.labels().map(|_| BTreeSet::new()).collect();
        let guarded = policy.steps.iter().map(|step| match step.matches {
            Matches::One(label) if !step.guard.is_empty() => Some((usize::from(label.0), &step.guard)),
            _ => None,
        });
        guarded.clone().flatten().for_each(|(label, tests)| _ = sets[label].insert(tests));
        let by_label: Vec<Vec<&Guard>> = sets.into_iter().map(Vec::from_iter).collect();
        let place =
            |(label, tests): (usize, &Guard)| by_label[label].partition_point(|&other| other < tests) as u32;
        let guards = guarded.map(|step| step.map(place)).collect();

        let mut letters = Letters { by_label: Vec::new(), list: Vec::new(), guards };
        for (label, guards) in policy.alphabet.labels().zip(&by_label) {
            letters.add_label(label, policy.alphabet.slots(label), guards, budget)?;
        }
        Ok(letters)
    }

    fn add_label(
        &mut self,
        label: Label,
        slots: &[Slot],
        guards: &[&Guard],
        budget: &mut Budget,
    ) -> Result<(), TooLarge> {
        let too_many = TooLarge(limits::LETTERS, "combinations of label and constants in one policy");
        let mut nodes: IndexSet<Node> =
            IndexSet::from([Node { alive: (0..guards.len() as u32).collect(), met: Vec::new() }]);
        let mut levels = Vec::new();
        let tested: BTreeSet<usize> =
            guards.iter().flat_map(|guard| guard.all_tests().map(|test| test.slot)).collect();
        for index in tested {
            let slot = &slots[index];
            let mut level = Level { slot: index, classes: slot.classes(), next: Vec::new() };
            let mut next_nodes = IndexSet::new();
            for node in &nodes {
                for class in (0..level.classes as u32).map(Class) {
                    budget.spend(
                        Budget::TRANSITION
                            + node
                                .alive
                                .iter()
                                .map(|&g| guards[g as usize].all_tests().count())
                                .sum::<usize>(),
                    )?;
                    // `ok` is always true or false, so its other classes must not add letters.
                    let class = if slot.is_ok && slot.constant(class).is_none() {
                        slot.class_of(b"true")
                    } else {
                        class
                    };
                    level.next.push(next_nodes.insert_full(node.after(guards, index, class)).0 as u32);
                }
                if next_nodes.len() > limits::LETTERS {
                    return Err(too_many);
                }
            }
            levels.push(level);
            nodes = next_nodes;
        }
        let first = self.list.len() as u32;
        self.list.extend(nodes.into_iter().map(|node| Letter { label, holds: node.alive }));
        self.by_label.push(Decision { levels, letters: first..self.list.len() as u32 });
        if self.list.len() > limits::LETTERS { Err(too_many) } else { Ok(()) }
    }

    pub fn of_label(&self, label: Label) -> Range<u32> {
        self.by_label[usize::from(label.0)].letters.clone()
    }

    pub fn label(&self, letter: u32) -> Label {
        self.list[letter as usize].label
    }

    /// Whether events of `letter` meet the constant conditions of `step`, which has their label.
    pub fn satisfies(&self, letter: u32, step: usize) -> bool {
        self.guards[step].is_none_or(|guard| self.list[letter as usize].holds.binary_search(&guard).is_ok())
    }

    pub fn find(&self, label: Label, class_of: impl Fn(usize) -> Class) -> u32 {
        let decision = &self.by_label[usize::from(label.0)];
        let descend = |node: u32, level: &Level| {
            let class = (class_of(level.slot).0 as usize).min(level.classes - 1);
            level.next[node as usize * level.classes + class]
        };
        decision.letters.start + decision.levels.iter().fold(0, descend)
    }

    /// The letters of the events whose classes are all `possible`.
    pub fn find_all(&self, label: Label, possible: impl Fn(usize, Class) -> bool) -> Vec<u32> {
        let decision = &self.by_label[usize::from(label.0)];
        let mut nodes = vec![0];
        for level in &decision.levels {
            let classes = (0..level.classes).filter(|&class| possible(level.slot, Class(class as u32)));
            nodes = classes
                .flat_map(|class| {
                    nodes.iter().map(move |&node| level.next[node as usize * level.classes + class])
                })
                .collect();
            nodes.sort_unstable();
            nodes.dedup();
        }
        nodes.into_iter().map(|node| decision.letters.start + node).collect()
    }

    /// One event that has `letter`, as a test would write it.
    pub fn example(&self, letter: u32, policy: &Checked) -> String {
        let label = self.label(letter);
        let decision = &self.by_label[usize::from(label.0)];
        let mut node = letter - decision.letters.start;
        let mut values = Vec::new();
        for level in decision.levels.iter().rev() {
            let cell = level.next.iter().position(|&next| next == node).unwrap_or(0);
            let (slot, class) =
                (&policy.alphabet.slots(label)[level.slot], Class((cell % level.classes) as u32));
            match slot.constant(class) {
                _ if class == Class::ABSENT && !slot.is_ok => {}
                _ if slot.list.is_some() => values.push(format!("{} = […]", slot.name)),
                Some(text) if slot.is_ok => values.push(format!("ok = {text}")),
                Some(text) => values.push(format!("{} = {}", slot.name, quoted(text))),
                None if slot.is_ok => values.push("ok = true".into()),
                None if class == Class::OTHER => values.push(format!("{} = \"…\"", slot.name)),
                None => values
                    .extend(slot.range(class).map(|(order, bound)| format!("{} {order} {bound}", slot.name))),
            }
            node = (cell / level.classes) as u32;
        }
        values.reverse();
        let conditions = if values.is_empty() { String::new() } else { format!("({})", values.join(", ")) };
        policy.alphabet.describe(label) + &conditions
    }

    /// The decision tables as numbers, for the fingerprint.
    pub fn canonical(&self) -> impl Iterator<Item = u32> {
        self.by_label.iter().flat_map(|decision| {
            let levels = decision
                .levels
                .iter()
                .flat_map(|l| std::iter::once(l.slot as u32).chain(l.next.iter().copied()));
            [decision.letters.end, decision.levels.len() as u32].into_iter().chain(levels)
        })
    }
}
