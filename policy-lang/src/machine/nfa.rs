//! The Thompson construction, with edges that open and close scopes.

use foldhash::HashMap;

use super::expression::{Checked, Expression, below};
use super::{Budget, TooLarge};
use crate::limits;

pub(crate) type NodeId = u32;

enum Node {
    Step { step: u32, next: NodeId },
    Fork(Vec<NodeId>),
    Open(NodeId),
    Close(NodeId),
    Accept,
}

pub(crate) struct Nfa {
    nodes: Vec<Node>,
    pub start: NodeId,
    /// By node, the search that last came by, and one bit for each `keep` that it came with.
    visits: Vec<(u32, u64)>,
    search: u32,
}

/// A step that could come next, and how many of the open scopes stay open on the way to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Candidate {
    pub step: u32,
    pub keep: u8,
    pub next: NodeId,
}

/// All that can follow some nodes without an event.
pub(crate) struct Closure {
    /// In source order.
    pub candidates: Vec<Candidate>,
    pub accepts: bool,
}

impl Nfa {
    pub fn build(expression: &Expression, budget: &mut Budget) -> Result<Nfa, TooLarge> {
        let mut nfa = Nfa { nodes: vec![Node::Accept], start: 0, visits: Vec::new(), search: 0 };
        nfa.start = nfa.before(expression, 0, budget)?;
        Ok(nfa)
    }

    fn add(&mut self, node: Node) -> Result<NodeId, TooLarge> {
        if self.nodes.len() >= limits::PATTERN_NODES {
            return Err(TooLarge(
                limits::PATTERN_NODES,
                "nodes in a pattern with its counts and `&` written out",
            ));
        }
        self.nodes.push(node);
        Ok(self.nodes.len() as NodeId - 1)
    }

    /// Builds `expression` so that it leads to `next`, and returns its entry. Building backwards lets
    /// all branches of a choice share what follows them.
    fn before(
        &mut self,
        expression: &Expression,
        next: NodeId,
        budget: &mut Budget,
    ) -> Result<NodeId, TooLarge> {
        budget.spend(2)?;
        match expression {
            Expression::Step(step) => self.add(Node::Step { step: *step as u32, next }),
            Expression::Sequence(parts) => {
                parts.iter().rev().try_fold(next, |next, part| self.before(part, next, budget))
            }
            Expression::Choice(parts) => {
                let entries =
                    parts.iter().map(|part| self.before(part, next, budget)).collect::<Result<_, _>>()?;
                self.add(Node::Fork(entries))
            }
            Expression::Interleave(parts) => self.interleave(parts, next, budget),
            Expression::Scope { body } => {
                let close = self.add(Node::Close(next))?;
                let inside = self.before(body, close, budget)?;
                self.add(Node::Open(inside))
            }
            Expression::Repeat { body, min, max: Some(max) } => {
                let mut entry = next;
                for _ in *min..*max {
                    let again = self.before(body, entry, budget)?;
                    entry = self.add(Node::Fork(vec![again, next]))?;
                }
                (0..*min).try_fold(entry, |next, _| self.before(body, next, budget))
            }
            Expression::Repeat { body, min, max: None } => {
                let fork = self.add(Node::Fork(Vec::new()))?;
                let again = self.before(body, fork, budget)?;
                self.nodes[fork as usize] = Node::Fork(vec![again, next]);
                Ok(if *min == 0 { fork } else { again })
            }
        }
    }

    /// The product of `parts`: a node for each combination of places in them. They open no scopes.
    fn interleave(
        &mut self,
        parts: &[Expression],
        next: NodeId,
        budget: &mut Budget,
    ) -> Result<NodeId, TooLarge> {
        let end = self.add(Node::Accept)?;
        let starts =
            parts.iter().map(|part| self.before(part, end, budget)).collect::<Result<Vec<_>, _>>()?;
        let entry = self.add(Node::Fork(Vec::new()))?;
        let mut known = HashMap::from_iter([(starts.clone(), entry)]);
        let mut waiting = vec![(starts, entry)];
        while let Some((places, node)) = waiting.pop() {
            let mut exits = Vec::new();
            let mut all_accept = true;
            for (part, &place) in places.iter().enumerate() {
                let closure = self.closure(&[place], 0, budget)?;
                all_accept &= closure.accepts;
                for candidate in closure.candidates {
                    budget.spend(Budget::TRANSITION + 2 * places.len())?;
                    let mut moved = places.clone();
                    moved[part] = candidate.next;
                    let target = match known.get(&moved) {
                        Some(&target) => target,
                        None => {
                            let target = self.add(Node::Fork(Vec::new()))?;
                            known.insert(moved.clone(), target);
                            waiting.push((moved, target));
                            target
                        }
                    };
                    exits.push(self.add(Node::Step { step: candidate.step, next: target })?);
                }
            }
            exits.extend(all_accept.then_some(next));
            self.nodes[node as usize] = Node::Fork(exits);
        }
        Ok(entry)
    }

    /// What can follow `from`, all of which lie inside `depth` scopes.
    pub fn closure(&mut self, from: &[NodeId], depth: u8, budget: &mut Budget) -> Result<Closure, TooLarge> {
        self.search += 1;
        self.visits.resize(self.nodes.len(), (0, 0));
        let mut closure = Closure { candidates: Vec::new(), accepts: false };
        let mut stack: Vec<(NodeId, u8, u8)> = from.iter().map(|&node| (node, depth, depth)).collect();
        while let Some((node, depth, keep)) = stack.pop() {
            budget.spend(2)?;
            let visit = &mut self.visits[node as usize];
            let seen = if visit.0 == self.search { visit.1 } else { 0 };
            if seen >> keep & 1 == 1 {
                continue;
            }
            *visit = (self.search, seen | 1 << keep);
            match &self.nodes[node as usize] {
                &Node::Step { step, next } => closure.candidates.push(Candidate { step, keep, next }),
                Node::Fork(exits) => stack.extend(exits.iter().map(|&exit| (exit, depth, keep))),
                &Node::Open(next) => stack.push((next, depth + 1, keep)),
                &Node::Close(next) => stack.push((next, depth - 1, keep.min(depth - 1))),
                Node::Accept => closure.accepts = true,
            }
        }
        closure.candidates.sort_unstable();
        Ok(closure)
    }

    /// By step, one bit for each register that has a value there on every path.
    pub fn surely_bound(&self, policy: &Checked) -> Vec<u32> {
        let mut at_step = vec![u32::MAX; policy.steps.len()];
        let mut at_node: Vec<Option<u32>> = vec![None; self.nodes.len()];
        let mut stack = vec![(self.start, 0u8, 0u32)];
        while let Some((node, depth, arriving)) = stack.pop() {
            let before = at_node[node as usize];
            let bound = before.unwrap_or(u32::MAX) & arriving;
            if before == Some(bound) {
                continue;
            }
            at_node[node as usize] = Some(bound);
            match &self.nodes[node as usize] {
                &Node::Step { step, next } => {
                    at_step[step as usize] &= bound;
                    let binding = policy.steps[step as usize].names.iter().filter(|(name, _)| !name.negated);
                    stack.push((
                        next,
                        depth,
                        binding.fold(bound, |bound, (name, _)| bound | 1 << name.register),
                    ));
                }
                Node::Fork(exits) => stack.extend(exits.iter().map(|&exit| (exit, depth, bound))),
                &Node::Open(next) => stack.push((next, depth + 1, bound)),
                &Node::Close(next) => stack.push((next, depth - 1, bound & below(depth - 1))),
                Node::Accept => {}
            }
        }
        at_step
    }
}
