//! Every event that is worth trying in a state.
//!
//! The fields that either version would look at get their values one after the other, so that a later one can
//! equal an earlier one. Lists come last, since their elements are compared with names but never with each other.

use std::rc::Rc;

use foldhash::HashMap;
use policy_lang::Side;

use super::classes;
use super::doubt::{Budget, Doubt};
use super::product::{Move, Product, Purpose, SharedEvent};
use super::state::{Places, State};
use super::values::{Atom, Given, Variety};

pub struct Events<'p> {
    pub product: &'p Product<'p>,
    pub budget: Budget,
    /// By field and `ok`, the results of [`classes::representatives`].
    representatives: HashMap<(usize, bool), Rc<[Given]>>,
}

/// A value, and in a proof the sets that are taken to have it.
#[derive(Clone)]
struct Pick {
    sort: usize,
    atom: Atom,
    places: Places,
}

/// An event in the making.
struct Draft<'a> {
    state: &'a State,
    step: Move,
    event: SharedEvent,
    /// The values of the state, and those that the event has so far.
    picks: Vec<Pick>,
    visit: &'a mut dyn FnMut(&SharedEvent, State),
}

impl<'p> Events<'p> {
    pub fn new(product: &'p Product<'p>, steps: usize) -> Events<'p> {
        Events { product, budget: Budget(steps), representatives: HashMap::default() }
    }

    /// Calls `visit` with each event of the kind `step`, and the state that it leads to.
    pub fn try_all(
        &mut self,
        state: &State,
        step: Move,
        visit: &mut dyn FnMut(&SharedEvent, State),
    ) -> Result<(), Doubt> {
        let fields = self.product.needed_fields(state, step);
        if self.product.purpose == Purpose::Proof && !self.covers_sets(state, &fields) {
            return Err(Doubt::Sets);
        }
        let mut picks = Vec::new();
        for (sort, atoms) in state.holdings(&self.product.digests) {
            picks.extend(atoms.into_keys().map(|atom| Pick { sort, atom, places: Places::new() }));
        }
        let event = SharedEvent { request: step.request, side: step.side, ok: true, values: Vec::new() };
        let mut draft = Draft { state, step, event, picks, visit };
        self.fill(&mut draft, &fields)?;
        if step.side == Side::Ret {
            draft.event.ok = false;
            self.fill(&mut draft, &fields)?;
        }
        Ok(())
    }

    /// Whether short lists and assumed members stand for all that can happen at an event with `fields`.
    fn covers_sets(&self, state: &State, fields: &[usize]) -> bool {
        let (pair, sorts) = (self.product.pair, self.product.sorts);
        fields.iter().all(|&field| {
            let sort = sorts.of_field[field];
            // What a list has just added decides another field's `in`, so every element may matter.
            let is_asked_by_other = |&other: &usize| {
                other != field
                    && sorts.of_field[other] == sort
                    && pair.fields[other].all_uses().any(|it| it.asks_set)
            };
            let fills = pair.fields[field].is_list && pair.fields[field].all_uses().any(|it| it.fills_set);
            // A set cannot be made to have the text `2` without having the text `2.0`.
            let is_plain_number =
                |text: &Atom| text.number.is_some_and(|number| number.to_string() == *text.text);
            let is_blurred = state.overlaps_of(sort).next().is_some()
                && sorts.list[sort].texts.iter().any(is_plain_number);
            !(is_blurred || fills && fields.iter().any(is_asked_by_other))
        })
    }

    fn fill(&mut self, draft: &mut Draft, fields: &[usize]) -> Result<(), Doubt> {
        let Some((&field, later)) = fields.split_first() else { return self.finish(draft) };
        let (shared, sort) = (&self.product.pair.fields[field], self.product.sorts.of_field[field]);
        if shared.is_ok() {
            let atom = Atom::word(if draft.event.ok { "true" } else { "false" });
            for places in possible_places(draft.state, sort) {
                let pick = Pick { sort, atom: atom.clone(), places };
                self.give(draft, (field, Given::One(atom.clone())), &[pick], later)?;
            }
            return Ok(());
        }
        if !self.product.sorts.list[sort].is_named {
            for value in self.representatives(field, draft.event.ok)?.iter() {
                self.give(draft, (field, value.clone()), &[], later)?;
            }
            return Ok(());
        }
        let picks = self.picks(draft, sort)?;
        if shared.is_list {
            self.fill_list(draft, field, &picks, later)?;
        } else {
            for pick in picks {
                self.give(draft, (field, Given::One(pick.atom.clone())), &[pick], later)?;
            }
        }
        self.give(draft, (field, Given::Absent), &[], later)?;
        if self.product.variety() == Variety::All {
            self.give(draft, (field, Given::Unreadable), &[], later)?;
        }
        Ok(())
    }

    fn representatives(&mut self, field: usize, ok: bool) -> Result<Rc<[Given]>, Doubt> {
        if let Some(known) = self.representatives.get(&(field, ok)) {
            return Ok(known.clone());
        }
        let found: Rc<[Given]> = classes::representatives(self.product, field, ok, &mut self.budget)?.into();
        self.representatives.insert((field, ok), found.clone());
        Ok(found)
    }

    fn picks(&mut self, draft: &Draft, sort: usize) -> Result<Vec<Pick>, Doubt> {
        let known =
            Vec::from_iter(draft.picks.iter().filter(|pick| pick.sort == sort).map(|pick| pick.atom.clone()));
        let mut picks = Vec::new();
        for (round, places) in possible_places(draft.state, sort).into_iter().enumerate() {
            let atoms = self.product.sorts.list[sort].candidates(&known, self.product.variety(), round)?;
            picks.extend(atoms.into_iter().map(|atom| Pick { sort, atom, places: places.clone() }));
        }
        Ok(picks)
    }

    /// One element settles each condition, and one more keeps the list from being empty. So whatever a long list
    /// does to the conditions, a list of that many of its elements does too.
    fn fill_list(
        &mut self,
        draft: &mut Draft,
        field: usize,
        picks: &[Pick],
        later: &[usize],
    ) -> Result<(), Doubt> {
        let conditions: usize =
            self.product.pair.fields[field].all_uses().map(|asked| asked.conditions).sum();
        let longest = if self.product.purpose == Purpose::Proof { conditions + 1 } else { conditions.max(2) };
        // The place after the last pick stands for an absent element.
        let mut lists: Vec<Vec<usize>> = vec![Vec::new()];
        for length in 0..=longest {
            let mut longer = Vec::new();
            for list in &lists {
                let elements = Vec::from_iter(list.iter().map(|&place| Some(picks.get(place)?.atom.clone())));
                let chosen = Vec::from_iter(list.iter().filter_map(|&place| picks.get(place).cloned()));
                self.give(draft, (field, Given::List(elements.clone())), &chosen, later)?;
                if !draft.event.ok && self.product.variety() == Variety::All {
                    self.give(draft, (field, Given::Damaged(elements)), &chosen, later)?;
                }
                if length < longest {
                    let next = list.last().map_or(0, |last| last + 1)..=picks.len();
                    longer.extend(next.map(|place| [list, &[place][..]].concat()));
                }
                if longer.len() > self.budget.0 {
                    return Err(Doubt::OutOfSteps);
                }
            }
            lists = longer;
        }
        Ok(())
    }

    fn give(
        &mut self,
        draft: &mut Draft,
        value: (usize, Given),
        picks: &[Pick],
        later: &[usize],
    ) -> Result<(), Doubt> {
        draft.event.values.push(value);
        draft.picks.extend_from_slice(picks);
        self.fill(draft, later)?;
        draft.picks.truncate(draft.picks.len() - picks.len());
        draft.event.values.pop();
        Ok(())
    }

    fn finish(&mut self, draft: &mut Draft) -> Result<(), Doubt> {
        // A step takes longer when there are more values to copy and to compare.
        self.budget.spend(1 + draft.picks.len() / 4)?;
        let mut state = draft.state.clone();
        for pick in &draft.picks {
            state.assume(pick.sort, &pick.atom, &pick.places, &self.product.digests);
        }
        let next = self.product.step(state, draft.step, &draft.event, &mut self.budget)?;
        (draft.visit)(&draft.event, next);
        Ok(())
    }
}

/// In no set, or in one of the overlaps.
fn possible_places(state: &State, sort: usize) -> Vec<Places> {
    [Places::new()].into_iter().chain(state.overlaps_of(sort).cloned()).collect()
}
