//! The transitions of a deterministic machine, and their minimisation.

use std::hash::Hash;

use foldhash::HashMap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Edge {
    pub from: u32,
    pub input: u32,
    pub output: u32,
    pub to: u32,
}

/// A sorted row for each state. Most states take few of the inputs, so rows leave the others out.
pub(crate) struct Table {
    row_starts: Vec<u32>,
    edges: Vec<Edge>,
}

impl Table {
    fn new(states: usize, mut edges: Vec<Edge>) -> Table {
        edges.sort_unstable();
        edges.shrink_to_fit();
        let start = |state| edges.partition_point(|edge| edge.from < state) as u32;
        Table { row_starts: (0..=states as u32).map(start).collect(), edges }
    }

    pub fn states(&self) -> usize {
        self.row_starts.len() - 1
    }

    pub fn edges(&self) -> &[Edge] {
        &self.edges
    }

    pub fn row(&self, state: u32) -> &[Edge] {
        &self.edges[self.row_starts[state as usize] as usize..self.row_starts[state as usize + 1] as usize]
    }

    pub fn get(&self, state: u32, input: u32) -> Option<&Edge> {
        let row = self.row(state);
        row.binary_search_by_key(&input, |edge| edge.input).ok().map(|at| &row[at])
    }

    /// The edges turned around, so that a row holds what arrives at a state.
    pub fn reversed(&self) -> Table {
        Table::new(
            self.states(),
            self.edges.iter().map(|&edge| Edge { from: edge.to, to: edge.from, ..edge }).collect(),
        )
    }

    /// The smallest table that behaves like `edges` and keeps states of different `kinds` apart, and
    /// each old state's number in it. States are numbered breadth first from state 0.
    pub fn minimal<K: Hash + Eq>(kinds: impl Iterator<Item = K>, edges: Vec<Edge>) -> (Table, Vec<u32>) {
        let mut partition = Partition::new(kinds);
        let table = Table::new(partition.block_of.len(), edges);
        partition.refine(&table.reversed());

        let mut numbers: Vec<Option<u32>> = vec![None; partition.blocks.len()];
        numbers[partition.block_of[0] as usize] = Some(0);
        let mut members = vec![0];
        let mut edges = Vec::new();
        let mut from = 0;
        while let Some(&member) = members.get(from as usize) {
            for edge in table.row(member) {
                let to = *numbers[partition.block_of[edge.to as usize] as usize].get_or_insert_with(|| {
                    members.push(edge.to);
                    members.len() as u32 - 1
                });
                edges.push(Edge { from, to, ..*edge });
            }
            from += 1;
        }
        let renamed = partition.block_of.iter().map(|&block| numbers[block as usize].unwrap_or(0)).collect();
        (Table::new(members.len(), edges), renamed)
    }
}

/// Hopcroft's partition refinement.
struct Partition {
    blocks: Vec<Vec<u32>>,
    block_of: Vec<u32>,
    /// By state, its place in its block.
    place: Vec<u32>,
}

impl Partition {
    fn new<K: Hash + Eq>(kinds: impl Iterator<Item = K>) -> Partition {
        let mut partition = Partition { blocks: Vec::new(), block_of: Vec::new(), place: Vec::new() };
        let mut known = HashMap::default();
        for (state, kind) in kinds.enumerate() {
            let block = *known.entry(kind).or_insert_with(|| {
                partition.blocks.push(Vec::new());
                partition.blocks.len() - 1
            });
            partition.block_of.push(block as u32);
            partition.place.push(partition.blocks[block].len() as u32);
            partition.blocks[block].push(state as u32);
        }
        partition
    }

    fn refine(&mut self, arrivals: &Table) {
        let mut queue: Vec<usize> = (0..self.blocks.len()).collect();
        let mut queued = vec![true; self.blocks.len()];
        while let Some(splitter) = queue.pop() {
            queued[splitter] = false;
            let arriving = self.blocks[splitter].iter().flat_map(|&state| arrivals.row(state));
            let mut sources: Vec<(u32, u32, u32)> =
                arriving.map(|edge| (edge.input, edge.output, edge.to)).collect();
            sources.sort_unstable();
            for same_symbol in sources.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
                let mut marked: Vec<(u32, u32)> =
                    same_symbol.iter().map(|s| (self.block_of[s.2 as usize], s.2)).collect();
                marked.sort_unstable();
                for group in marked.chunk_by(|a, b| a.0 == b.0) {
                    let old = group[0].0 as usize;
                    if group.len() == self.blocks[old].len() {
                        continue;
                    }
                    let new = self.split_off(old, group.iter().map(|&(_, state)| state));
                    queued.push(false);
                    let next = if queued[old] || self.blocks[new].len() <= self.blocks[old].len() {
                        new
                    } else {
                        old
                    };
                    queued[next] = true;
                    queue.push(next);
                }
            }
        }
    }

    fn split_off(&mut self, old: usize, states: impl Iterator<Item = u32>) -> usize {
        let mut block = Vec::new();
        for state in states {
            let place = self.place[state as usize];
            self.blocks[old].swap_remove(place as usize);
            if let Some(&moved) = self.blocks[old].get(place as usize) {
                self.place[moved as usize] = place;
            }
            self.block_of[state as usize] = self.blocks.len() as u32;
            self.place[state as usize] = block.len() as u32;
            block.push(state);
        }
        self.blocks.push(block);
        self.blocks.len() - 1
    }
}
