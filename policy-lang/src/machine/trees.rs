//! Finds the transitions that whole call trees take.
//!
//! A pattern is a regular expression, and knows nothing of calls having to return in order. So it can have steps, or be
//! made of nothing but steps, that no real trace gets through. Names are left aside here.

use foldhash::{HashMap, HashSet};
use indexmap::IndexSet;

use super::Budget;
use super::alphabet::Label;
use super::letters::Letters;
use super::table::Edge;
use super::transducer::Transducer;
use crate::api::Side;

/// Whole subtrees lead from `entry`, which is the state just after some call, to `state`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Level {
    entry: u32,
    state: u32,
}

/// One more subtree after a level, or with no `outer` a whole execution.
#[derive(Clone, Copy)]
struct Subtree<'t> {
    outer: Option<Level>,
    call: &'t Edge,
    inside: Level,
    ret: &'t Edge,
}

struct Search<'t> {
    transducer: &'t Transducer,
    letters: &'t Letters,
    /// In the order in which they were found, which is also the queue.
    levels: IndexSet<Level>,
    /// The subtrees that lead to each level.
    ways: HashMap<Level, Vec<Subtree<'t>>>,
    executions: Vec<Subtree<'t>>,
}

/// The state and the letter of each transition that some matching tree takes. `None` when that costs more than `budget`.
pub(crate) fn transitions_taken(
    transducer: &Transducer,
    letters: &Letters,
    starters: &[Label],
    budget: &mut Budget,
) -> Option<HashSet<(u32, u32)>> {
    let mut search = Search {
        transducer,
        letters,
        levels: IndexSet::new(),
        ways: HashMap::default(),
        executions: Vec::new(),
    };
    // By entry: the calls that lead there, and the levels that begin there.
    let mut callers: HashMap<u32, Vec<(Option<Level>, &Edge)>> = HashMap::default();
    let mut insides: HashMap<u32, Vec<Level>> = HashMap::default();
    for call in transducer.table.row(0).iter().filter(|edge| starters.contains(&letters.label(edge.input))) {
        callers.entry(call.to).or_default().push((None, call));
        search.levels.insert(Level { entry: call.to, state: call.to });
    }
    let mut done = 0;
    while let Some(&level) = search.levels.get_index(done) {
        done += 1;
        insides.entry(level.entry).or_default().push(level);
        for &(outer, call) in callers.get(&level.entry).into_iter().flatten() {
            search.close(outer, call, level, budget)?;
        }
        let row = transducer.table.row(level.state);
        budget.spend(4 * row.len()).ok()?;
        for call in row.iter().filter(|edge| letters.label(edge.input).side() == Side::Call) {
            callers.entry(call.to).or_default().push((Some(level), call));
            search.levels.insert(Level { entry: call.to, state: call.to });
            for &inside in insides.get(&call.to).into_iter().flatten() {
                search.close(Some(level), call, inside, budget)?;
            }
        }
    }
    Some(search.taken())
}

impl<'t> Search<'t> {
    /// Lets `call` return after `inside`.
    fn close(
        &mut self,
        outer: Option<Level>,
        call: &'t Edge,
        inside: Level,
        budget: &mut Budget,
    ) -> Option<()> {
        let returns = self.letters.of_label(self.letters.label(call.input).ret());
        budget.spend(4 * returns.len()).ok()?;
        let transducer = self.transducer;
        for ret in returns.filter_map(|letter| transducer.table.get(inside.state, letter)) {
            let subtree = Subtree { outer, call, inside, ret };
            match outer {
                Some(outer) => {
                    let after = Level { entry: outer.entry, state: ret.to };
                    self.levels.insert(after);
                    self.ways.entry(after).or_default().push(subtree);
                }
                None if transducer.states[ret.to as usize].accepts => self.executions.push(subtree),
                None => {}
            }
        }
        Some(())
    }

    /// Goes back from the executions that match, through all that they are made of.
    fn taken(mut self) -> HashSet<(u32, u32)> {
        let (mut taken, mut waiting) = (HashSet::default(), self.executions);
        while let Some(Subtree { outer, call, inside, ret }) = waiting.pop() {
            taken.extend([(call.from, call.input), (ret.from, ret.input)]);
            for level in outer.into_iter().chain([inside]) {
                waiting.extend(self.ways.remove(&level).unwrap_or_default());
            }
        }
        taken
    }
}
