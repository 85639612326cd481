//! Finds the shortest call trees that one version passes and the other does not.
//!
//! Calls nest without limit, so the search keeps no stack. What can happen inside a call depends only on the state
//! that it begins in. So each such **frame** is explored once, and its ways of returning serve all its callers.
//! Progress is taken in the order of the shortest trace that gets there, as in Dijkstra's algorithm.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::rc::Rc;

use foldhash::{HashMap, HashSet};
use policy_lang::Side;

use super::doubt::{Doubt, MAX_EVENTS};
use super::events::Events;
use super::pairing::{NEW, OLD};
use super::product::{Move, Product};
use super::state::{Key, Standing, State};

/// The moves of a trace, each with the state that it leads to.
pub type Path = Vec<(Move, Key)>;

pub struct Found {
    /// For each version, a trace that only it refuses.
    pub refused_by: [Option<Path>; 2],
    /// Why the search stopped before it had seen everything.
    pub doubt: Option<Doubt>,
}

/// Looks for the traces that only a `wanted` version refuses.
pub fn search(product: &Product, wanted: [bool; 2], steps: usize) -> Found {
    let mut search = Search {
        events: Events::new(product, steps),
        wanted,
        refused_by: [None, None],
        states: vec![State::at_start()],
        state_numbers: HashMap::from_iter([(product.key(&State::at_start()), 0)]),
        successors: HashMap::default(),
        frames: Vec::new(),
        frame_numbers: HashMap::default(),
        progress: Vec::new(),
        reached: HashSet::default(),
        queue: BinaryHeap::new(),
    };
    let doubt = search.run().err();
    Found { refused_by: search.refused_by, doubt }
}

/// A call that has not returned.
struct Frame {
    /// The state right after the call.
    entry: usize,
    /// The return that ends it.
    ret: Move,
    /// The length of the shortest trace up to the call.
    before: usize,
    /// Places among [`Search::progress`] from which the call is made.
    callers: Vec<usize>,
    /// By the state after the return, the progress from which it is first reached.
    exits: Vec<(usize, usize)>,
}

/// A state that is reached inside a frame, with all inner calls returned.
#[derive(Clone, Copy)]
struct Progress {
    /// `None` outside the first call.
    frame: Option<usize>,
    state: usize,
    /// Events since the frame began, its call included.
    length: usize,
    /// The progress before the last inner call, and that before its return.
    came_by: Option<(usize, usize)>,
}

struct Search<'p> {
    events: Events<'p>,
    wanted: [bool; 2],
    refused_by: [Option<Path>; 2],
    states: Vec<State>,
    state_numbers: HashMap<Key, usize>,
    successors: HashMap<(usize, Move), Rc<[usize]>>,
    frames: Vec<Frame>,
    frame_numbers: HashMap<(usize, Move), usize>,
    progress: Vec<Progress>,
    reached: HashSet<(Option<usize>, usize)>,
    /// Places among `progress`, by the length of the whole trace so far.
    queue: BinaryHeap<Reverse<(usize, usize)>>,
}

impl Search<'_> {
    fn run(&mut self) -> Result<(), Doubt> {
        self.offer(Progress { frame: None, state: 0, length: 0, came_by: None })?;
        while let Some(Reverse((length, place))) = self.queue.pop() {
            let Progress { frame, state, .. } = self.progress[place];
            if !self.is_promising(state) || !self.reached.insert((frame, state)) {
                continue;
            } else if length > MAX_EVENTS {
                return Err(Doubt::LongTrace);
            }
            if let Some(frame) = frame {
                self.leave(frame, place)?;
            } else if let Some(version) =
                [OLD, NEW].into_iter().find(|&it| self.states[state].is_violated(it))
            {
                self.refused_by[version] = Some(self.path_to(place));
                self.wanted[version] = false;
                continue;
            }
            for request in 0..self.events.product.pair.requests.len() {
                self.enter(request, place, length)?;
            }
        }
        Ok(())
    }

    /// Whether the state can still lead to a trace that is wanted.
    fn is_promising(&self, state: usize) -> bool {
        [OLD, NEW]
            .into_iter()
            .any(|version| self.wanted[version] && !self.states[state].is_violated(1 - version))
    }

    fn offer(&mut self, progress: Progress) -> Result<(), Doubt> {
        self.events.budget.spend(1)?;
        if !self.reached.contains(&(progress.frame, progress.state)) {
            let before = progress.frame.map_or(0, |frame| self.frames[frame].before);
            self.queue.push(Reverse((before + progress.length, self.progress.len())));
            self.progress.push(progress);
        }
        Ok(())
    }

    /// Makes every call of `request` from the progress `caller`, which `length` events lead to.
    fn enter(&mut self, request: usize, caller: usize, length: usize) -> Result<(), Doubt> {
        let from = self.progress[caller].state;
        for &entry in self.after(from, call_of(request))?.iter() {
            // A call that starts nothing and violates nothing only wraps call trees that stand for themselves.
            if entry == 0 {
                continue;
            }
            let ends = [OLD, NEW].map(|version| {
                let standings =
                    (&self.states[from].standings[version], &self.states[entry].standings[version]);
                matches!(standings, (Standing::Outside, Standing::Running(_)))
            });
            let ret = Move { request, side: Side::Ret, ends };
            let frame = *self.frame_numbers.entry((entry, ret)).or_insert(self.frames.len());
            if frame == self.frames.len() {
                self.frames.push(Frame {
                    entry,
                    ret,
                    before: length,
                    callers: Vec::new(),
                    exits: Vec::new(),
                });
                self.offer(Progress { frame: Some(frame), state: entry, length: 1, came_by: None })?;
            }
            self.frames[frame].callers.push(caller);
            for (state, last) in self.frames[frame].exits.clone() {
                self.resume(caller, last, state)?;
            }
        }
        Ok(())
    }

    /// Makes every return of `frame` from the progress `last`.
    fn leave(&mut self, frame: usize, last: usize) -> Result<(), Doubt> {
        for &state in self.after(self.progress[last].state, self.frames[frame].ret)?.iter() {
            if self.frames[frame].exits.iter().any(|(known, _)| *known == state) {
                continue;
            }
            self.frames[frame].exits.push((state, last));
            for caller in self.frames[frame].callers.clone() {
                self.resume(caller, last, state)?;
            }
        }
        Ok(())
    }

    fn resume(&mut self, caller: usize, last: usize, state: usize) -> Result<(), Doubt> {
        let length = self.progress[caller].length + self.progress[last].length + 1;
        self.offer(Progress {
            frame: self.progress[caller].frame,
            state,
            length,
            came_by: Some((caller, last)),
        })
    }

    /// The promising states that `step` can lead to.
    fn after(&mut self, from: usize, step: Move) -> Result<Rc<[usize]>, Doubt> {
        if let Some(known) = self.successors.get(&(from, step)) {
            return Ok(known.clone());
        }
        let (product, mut found, mut seen) = (self.events.product, Vec::new(), HashSet::default());
        self.events.try_all(&self.states[from].clone(), step, &mut |_, next| {
            let number = *self.state_numbers.entry(product.key(&next)).or_insert(self.states.len());
            if number == self.states.len() {
                self.states.push(next);
            }
            if seen.insert(number) {
                found.push(number);
            }
        })?;
        found.retain(|&state| self.is_promising(state));
        Ok(self.successors.entry((from, step)).or_insert(found.into()).clone())
    }

    fn path_to(&self, end: usize) -> Path {
        let key = |state: usize| self.events.product.key(&self.states[state]);
        let (mut backwards, mut waiting) = (Vec::new(), vec![end]);
        while let Some(place) = waiting.pop() {
            let progress = self.progress[place];
            let frame_of = |place: usize| self.progress[place].frame.map(|frame| &self.frames[frame]);
            if let Some((caller, last)) = progress.came_by {
                backwards.extend(frame_of(last).map(|inner| (inner.ret, key(progress.state))));
                waiting.extend([caller, last]);
            } else if let Some(frame) = frame_of(place) {
                backwards.push((call_of(frame.ret.request), key(frame.entry)));
            }
        }
        backwards.reverse();
        backwards
    }
}

fn call_of(request: usize) -> Move {
    Move { request, side: Side::Call, ends: [false; 2] }
}
