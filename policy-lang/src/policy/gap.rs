//! Goes on with an execution some of whose events were not seen.
//!
//! Nobody knows what the unseen events were, so every [`Run`] that they could have led to is kept. A later
//! event is a violation only if it is one for them all. A name that an unseen event would have bound stays
//! without a value, and takes the next one that is seen. A set that one would have added to may hold anything.

use foldhash::{HashMap, HashSet};

use super::{Evidence, Fault, Outcome, Policy, Run, Slots};
use crate::api::Side;
use crate::machine::alphabet::Label;
use crate::machine::automaton::Token;
use crate::machine::table::Edge;

/// The most places that an execution may be at. Past it, it cannot be followed any more.
const MAX_RUNS: usize = 64;
/// The most steps that are tried to find them.
const MAX_WORK: usize = 20_000;

/// Every place that an execution may be at. That is one, unless events were lost.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Runs {
    first: Run,
    others: Vec<Run>,
}

/// Why calls were not seen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unseen {
    /// They may have been made. A `strict` API is never taken to have been.
    Lost,
    /// The same, by a callee whose stream its caller has stopped reading. They add nothing to sets, just as they
    /// did not while the stream lasted. Otherwise a client that hangs up on its last message would open every set.
    BehindStream,
    /// They may yet be made, and succeed.
    ToCome,
}

impl From<Run> for Runs {
    fn from(first: Run) -> Runs {
        Runs { first, others: Vec::new() }
    }
}

impl Runs {
    /// `None` when there are none, or too many.
    pub fn of(runs: impl IntoIterator<Item = Run>) -> Option<Runs> {
        let mut runs = runs.into_iter();
        let mut all = Runs::from(runs.next()?);
        for run in runs {
            if !all.contains(&run) {
                all.others.push(run);
            }
            if all.others.len() == MAX_RUNS {
                return None;
            }
        }
        Some(all)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Run> + Clone {
        std::iter::once(&self.first).chain(&self.others)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Run> {
        std::iter::once(&mut self.first).chain(&mut self.others)
    }

    pub fn contains(&self, run: &Run) -> bool {
        self.iter().any(|own| own == run)
    }

    /// The run, if there is no doubt about it.
    pub fn only(&self) -> Option<&Run> {
        self.others.is_empty().then_some(&self.first)
    }

    pub fn needs(&self, policy: &Policy, label: Label) -> Slots {
        Slots(self.iter().fold(0, |slots, run| slots | run.needs(policy, label).0))
    }

    pub fn take(&mut self, policy: &Policy, event: &Evidence) -> Result<(), Fault> {
        self.step_each(|run| run.take(policy, event))
    }

    pub fn take_last(&mut self, policy: &Policy, event: &Evidence) -> Result<Outcome, Fault> {
        self.step_each(|run| run.take_last(policy, event))
    }

    /// Keeps the runs for which `step` succeeds, and gives what it gave for the first of them.
    #[inline]
    pub fn step_each<T>(&mut self, mut step: impl FnMut(&mut Run) -> Result<T, Fault>) -> Result<T, Fault> {
        let mut result = step(&mut self.first);
        if self.others.is_empty() {
            return result;
        }
        let mut left = Vec::from_iter(result.is_ok().then(|| self.first.clone()));
        for mut run in std::mem::take(&mut self.others) {
            let own = step(&mut run);
            if own.is_ok() {
                left.push(run);
            }
            result = match (result, own) {
                // A fault that names a field says more than one that does not.
                (Err(vague), Err(fault)) if vague.slot.is_none() && fault.slot.is_some() => Err(fault),
                (Err(_), Ok(value)) => Ok(value),
                (result, _) => result,
            };
        }
        if let Some(left) = Runs::of(left) {
            *self = left;
        }
        result
    }

    /// The fault that `event` will have whichever run is the true one. See [`Run::certain_fault`].
    pub fn certain_fault(&self, policy: &Policy, event: &Evidence) -> Option<Fault> {
        let fault = self.first.certain_fault(policy, event)?;
        self.others.iter().all(|run| run.certain_fault(policy, event).is_some()).then_some(fault)
    }

    /// After a return with `label` that is taken to fit, whatever its values. `None` if none can.
    pub fn after_unseen_return(&self, policy: &Policy, label: Label) -> Option<Runs> {
        let mut next = Vec::new();
        for run in self.iter() {
            if run.aborted {
                next.push(run.clone());
            }
            let edges = run.edges(policy).iter().filter(|edge| policy.letters.label(edge.input) == label);
            for edge in edges {
                next.push(run.followed(policy, edge, Unseen::Lost)?);
            }
        }
        Runs::of(next)
    }

    /// After any number of whole calls, each with its return. `None` when the possibilities are too many to follow.
    pub fn after_unseen_calls(&self, policy: &Policy, unseen: Unseen) -> Option<Runs> {
        let mut search = Search::default();
        for run in self.iter() {
            let place = search.place_of(run.clone());
            search.waiting.push((None, place));
        }
        search.waiting.reverse();
        let (mut outside_calls, mut may_fail) = (Vec::new(), false);
        while let Some((within, place)) = search.waiting.pop() {
            if !search.seen.insert((within, place)) {
                continue;
            }
            let run = search.runs[place].clone();
            match within {
                None => outside_calls.push(run.clone()),
                Some(call) => may_fail |= !run.takes_every(policy, call.ret),
            }
            for edge in run.edges(policy) {
                search.work += 1;
                let label = policy.letters.label(edge.input);
                let is_refused = unseen != Unseen::ToCome && policy.is_strict(label);
                match (label.side(), within) {
                    (Side::Call, _) if !is_refused => {
                        search.enter(within, label, run.followed(policy, edge, unseen)?)
                    }
                    (Side::Ret, Some(call)) if call.ret == label => {
                        search.leave(call, run.followed(policy, edge, unseen)?)
                    }
                    _ => {}
                }
            }
            if search.work > MAX_WORK {
                return None;
            }
        }
        if may_fail && policy.options().abortable && unseen != Unseen::ToCome {
            outside_calls.push(Run { aborted: true, ..Run::default() });
        }
        Runs::of(outside_calls)
    }
}

/// An unseen call that has begun: the return that ends it, and the place that it led to.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct OpenCall {
    ret: Label,
    start: usize,
}

/// Calls nest to any depth, so each is explored once, and its ends are handed to all that make it.
#[derive(Default)]
struct Search {
    runs: Vec<Run>,
    by_position: HashMap<(u32, u32, bool), Vec<usize>>,
    /// Places, each with the call that it is inside.
    waiting: Vec<(Option<OpenCall>, usize)>,
    seen: HashSet<(Option<OpenCall>, usize)>,
    callers: HashMap<OpenCall, Vec<Option<OpenCall>>>,
    ends: HashMap<OpenCall, Vec<usize>>,
    work: usize,
}

impl Search {
    fn place_of(&mut self, run: Run) -> usize {
        let alike = self.by_position.entry(run.position()).or_default();
        self.work += alike.len();
        alike.iter().copied().find(|&place| self.runs[place] == run).unwrap_or_else(|| {
            alike.push(self.runs.len());
            self.runs.push(run);
            self.runs.len() - 1
        })
    }

    fn enter(&mut self, caller: Option<OpenCall>, label: Label, run: Run) {
        let call = OpenCall { ret: label.ret(), start: self.place_of(run) };
        let callers = self.callers.entry(call).or_default();
        if !callers.contains(&caller) {
            callers.push(caller);
            self.waiting.push((Some(call), call.start));
            self.waiting.extend(self.ends.get(&call).into_iter().flatten().map(|&end| (caller, end)));
        }
    }

    fn leave(&mut self, call: OpenCall, run: Run) {
        let end = self.place_of(run);
        let ends = self.ends.entry(call).or_default();
        if !ends.contains(&end) {
            ends.push(end);
            self.waiting.extend(self.callers.get(&call).into_iter().flatten().map(|&caller| (caller, end)));
        }
    }
}

impl Run {
    fn edges<'p>(&self, policy: &'p Policy) -> &'p [Edge] {
        if self.aborted { &[] } else { policy.transducer.table.row(self.transducer) }
    }

    /// Whether an event with `label` fits here whatever its values.
    fn takes_every(&self, policy: &Policy, label: Label) -> bool {
        let has_edge = |letter| policy.transducer.table.get(self.transducer, letter).is_some();
        self.needs(policy, label).0 == 0 && policy.letters.of_label(label).all(has_edge)
    }

    /// Takes `edge` without looking at any value. A set that it adds to may then hold anything.
    fn followed(&self, policy: &Policy, edge: &Edge, unseen: Unseen) -> Option<Run> {
        let (mut run, effect) = (self.clone(), policy.effect_of(edge));
        run.change_scopes(policy, effect)?;
        for into in policy.checked.checks_of(effect.checks).iter().filter_map(|check| check.addition()) {
            run.store.registers.get_mut(usize::from(into.register))?.rest.is_unseen |=
                unseen != Unseen::BehindStream;
        }
        let names = effect.names.iter().map(|&name| Token::from(name));
        for token in
            [Token::Letter(edge.input)].into_iter().chain(names).chain(effect.checks.map(Token::Checks))
        {
            run.automaton = policy.automaton.next(run.automaton, token)?;
        }
        run.store.prune(&policy.automaton.states[run.automaton as usize]);
        run.transducer = edge.to;
        Some(run)
    }
}

impl Policy {
    /// Whether a step has a condition on an event with `label`.
    pub fn has_conditions_on(&self, label: Label) -> bool {
        !self.checked.alphabet.slots(label).is_empty()
    }

    /// Whether the pattern allows any call inside the one that starts an execution.
    pub fn has_inner_calls(&self) -> bool {
        let (table, letters) = (&self.transducer.table, &self.letters);
        let is_call = |edge: &Edge| letters.label(edge.input).side() == Side::Call;
        table.row(0).iter().any(|first| table.row(first.to).iter().any(is_call))
    }
}
