//! Puts a call tree back together from what several sidecars recorded of it.

use foldhash::HashMap;
use policy_lang::Side;

use super::line::Line;
use super::{CutRequests, Step};

#[derive(Default)]
pub struct Spans {
    by_id: HashMap<String, Span>,
    /// By parent and place among its calls. The root has no parent.
    by_place: HashMap<(Option<String>, u64), String>,
    has_clash: bool,
    pub executions: Vec<String>,
    pub events: usize,
}

#[derive(Default)]
struct Span {
    call: Option<Step>,
    ret: Option<Step>,
    children: u64,
    lost: bool,
}

impl Spans {
    /// A line that comes twice, as from a file that is named twice, counts once.
    pub fn add(&mut self, id: String, line: Line, step: Step) {
        self.events += 1;
        self.executions.extend(line.executions);
        let span = self.by_id.entry(id.clone()).or_default();
        if step.event.side == Side::Call {
            span.call = Some(step);
            self.has_clash |=
                self.by_place.insert((line.parent, line.seq), id.clone()).is_some_and(|other| other != id);
        } else {
            (span.ret, span.children, span.lost) =
                (Some(step), line.children.unwrap_or(0), line.lost || line.children.is_none());
        }
    }

    /// The events with siblings in the order they began, or why there is a gap.
    pub fn into_steps(mut self, cut_requests: CutRequests) -> Result<Vec<Step>, &'static str> {
        if self.has_clash {
            return Err("a service that threads state made calls in parallel");
        }
        let mut next = Some(self.by_place.remove(&(None, 0)).ok_or("its first call is missing")?);
        let (mut steps, mut open, mut has_cut) = (Vec::new(), Vec::new(), false);
        loop {
            if let Some(id) = next.take() {
                let span = self.by_id.remove(&id).unwrap_or_default();
                let (Some(call), Some(ret)) = (span.call, span.ret) else {
                    return Err("a return is missing");
                };
                if (span.lost && cut_requests == CutRequests::AreGaps) || call.event.api != ret.event.api {
                    return Err("a request was cut off, so some of its calls may be missing");
                }
                steps.push(call);
                let mut children = span.children;
                while span.lost && self.by_place.contains_key(&(Some(id.clone()), children)) {
                    children += 1;
                }
                has_cut |= span.lost;
                open.push((id, 0..children, ret));
            }
            let Some((id, children, _)) = open.last_mut() else { break };
            match children.next() {
                Some(seq) => {
                    next = Some(self.by_place.remove(&(Some(id.clone()), seq)).ok_or("a call is missing")?)
                }
                None => steps.extend(open.pop().map(|(_, _, ret)| ret)),
            }
        }
        if self.by_id.is_empty() || has_cut {
            Ok(steps)
        } else {
            Err("some events have no place in the tree")
        }
    }
}
