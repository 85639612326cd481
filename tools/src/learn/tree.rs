//! Traces as trees of declared calls.

use anyhow::ensure;
use policy_lang::{ApiId, Event, Side};

use crate::traces::Step;

/// Learning recurses as deep as calls nest.
const MAX_DEPTH: usize = 200;

pub struct Call {
    pub api: ApiId,
    pub call: Event,
    pub ret: Event,
    /// It may have been in flight together with the sibling before it.
    pub is_parallel: bool,
    pub children: Vec<Call>,
}

#[derive(Default)]
struct Level {
    calls: Vec<Call>,
    /// For each sibling so far, undeclared ones included, where its declared calls start in `calls`.
    starts: Vec<usize>,
}

/// The trees of one trace. The calls that an undeclared request made take its place.
pub fn build(steps: impl Iterator<Item = Step>) -> anyhow::Result<Vec<Call>> {
    let (mut level, mut outer) = (Level::default(), Vec::new());
    for step in steps {
        if step.after_refusal {
            // What follows a refusal is not what the services do.
            return Ok(Vec::new());
        } else if step.event.side == Side::Call {
            ensure!(
                outer.len() < MAX_DEPTH,
                "a trace is past the limit of {MAX_DEPTH} calls inside each other"
            );
            outer.push((std::mem::take(&mut level), step));
        } else if let Some((parent, call)) = outer.pop() {
            let children = std::mem::replace(&mut level, parent).calls;
            level.starts.push(level.calls.len());
            match call.event.api {
                Some(api) => level.calls.push(Call {
                    api,
                    call: call.event,
                    ret: step.event,
                    is_parallel: false,
                    children,
                }),
                None => level.calls.extend(children),
            }
            if let Some(&overlaps) = call.beside.iter().max() {
                let oldest = level.starts[(level.starts.len() - 1).saturating_sub(overlaps as usize)];
                level.calls.iter_mut().skip(oldest + 1).for_each(|call| call.is_parallel = true);
            }
        }
    }
    Ok(level.calls)
}

impl Call {
    /// Adds the calls of `api` in this tree that lie inside no other one.
    pub fn outermost<'t>(&'t self, api: ApiId, found: &mut Vec<&'t Call>) {
        if self.api == api {
            return found.push(self);
        }
        self.children.iter().for_each(|child| child.outermost(api, found));
    }

    pub fn all_events(&self, holds: &mut impl FnMut(&Event) -> bool) -> bool {
        holds(&self.call) && self.children.iter().all(|child| child.all_events(holds)) && holds(&self.ret)
    }
}
