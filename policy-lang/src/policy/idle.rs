//! Finds the calls that a journal can leave out.
//!
//! A journal is replayed from a state that nobody knows while it is written. So it is not enough that a call
//! has changed nothing here: it must change nothing, and pass, from wherever the journal may have led.

use foldhash::HashSet;

use super::{Evidence, Policy};
use crate::machine::check::{Alternative, Check, Relation};
use crate::machine::table::Edge;
use crate::machine::transducer::Effect;
use crate::syntax::ast::Quantifier;

impl Policy {
    /// Whether `call`, which is one whole call that has passed and left its run as it was, does the same in
    /// every replay that gets through `earlier`.
    pub fn is_idle_after(&self, earlier: &[Evidence], call: &[Evidence]) -> bool {
        // Under `abortable`, a failed return that does not fit takes no edge.
        if self.options().abortable && !earlier.iter().chain(call).all(Evidence::is_ok) {
            return false;
        }
        let mut states: HashSet<u32> = (0..self.transducer.table.states() as u32).collect();
        for event in earlier {
            states = self.states_after(&states, event);
        }
        let mut loops = states.iter().map(|&state| self.loop_from(state, call));
        let Some(Some(effects)) = loops.next() else { return false };
        loops.all(|other| other.as_ref() == Some(&effects))
            && effects.iter().all(|effect| self.keeps_holding(effect))
    }

    fn edge_for(&self, state: u32, event: &Evidence) -> Option<&Edge> {
        let letter = self.letters.find(event.label(), |slot| event.observation.class(slot));
        self.transducer.table.get(state, letter)
    }

    /// The effects of `events`, if they lead from `start` back to it within the same scopes.
    fn loop_from(&self, start: u32, events: &[Evidence]) -> Option<Vec<&Effect>> {
        let (mut state, mut effects, depth) = (start, Vec::new(), self.depth_at(start));
        for event in events {
            let edge = self.edge_for(state, event)?;
            effects
                .push(Some(self.effect_of(edge)).filter(|it| it.keep == depth && it.scopes.depth == depth)?);
            state = edge.to;
        }
        (state == start).then_some(effects)
    }

    /// Whether no earlier call can make the conditions of `effect` fail, once they have held.
    fn keeps_holding(&self, effect: &Effect) -> bool {
        let checks = self.checked.checks_of(effect.checks);
        let mut registers =
            effect.names.iter().map(|name| name.register).chain(checks.iter().flat_map(Check::registers));
        // A set only grows, so what is in it stays there.
        let survives_growth = |alternative: &Alternative| match *alternative {
            Alternative::Named { relation: Relation::Member, quantifier, name } => {
                name.negated == (quantifier == Some(Quantifier::No))
            }
            Alternative::Named { relation, .. } => relation != Relation::Added,
            Alternative::Constant(_) => true,
        };
        checks.iter().flat_map(|check| &check.alternatives).all(survives_growth)
            && registers.all(|register| !self.can_reopen(register))
    }

    fn can_reopen(&self, register: u8) -> bool {
        let closes =
            |edge: &&Edge| self.effect_of(edge).keep <= register && register < self.depth_at(edge.from);
        let after_closing: HashSet<u32> =
            self.transducer.table.edges().iter().filter(closes).map(|edge| edge.to).collect();
        after_closing
            .into_iter()
            .flat_map(|state| self.reachable(state))
            .any(|(state, _)| self.depth_at(state) > register)
    }
}
