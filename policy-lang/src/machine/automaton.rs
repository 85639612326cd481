//! The nominal automaton: it reads the transducer's tokens, and its states lie in layers by scope depth.
//!
//! Steps that match one event have one effect, so the subsets that a layer-wise powerset would reach
//! between two events are the transducer's. What is left to build is the tokens between them.

use foldhash::HashMap;

use super::expression::{NameUse, Scopes, below};
use super::table::{Edge, Table};
use super::transducer::Transducer;
use super::{Budget, TooLarge};
use crate::limits;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Token {
    Close,
    Open {
        fresh: bool,
    },
    Name {
        register: u8,
        negated: bool,
    },
    Letter(u32),
    /// All other conditions of a step.
    Checks(u32),
}

impl Token {
    const FIRST_NAME: u32 = 3;
    const FIRST_LETTER: u32 = Token::FIRST_NAME + 2 * limits::SCOPES as u32;
    const FIRST_CHECKS: u32 = Token::FIRST_LETTER + limits::LETTERS as u32;

    pub fn input(self) -> u32 {
        match self {
            Token::Close => 0,
            Token::Open { fresh } => 1 + u32::from(fresh),
            Token::Name { register, negated } => {
                Token::FIRST_NAME + 2 * u32::from(register) + u32::from(negated)
            }
            Token::Letter(letter) => Token::FIRST_LETTER + letter,
            Token::Checks(checks) => Token::FIRST_CHECKS + checks,
        }
    }

    pub fn from_input(input: u32) -> Token {
        match input {
            0 => Token::Close,
            1..Token::FIRST_NAME => Token::Open { fresh: input == 2 },
            Token::FIRST_NAME..Token::FIRST_LETTER => {
                let name = input - Token::FIRST_NAME;
                Token::Name { register: (name / 2) as u8, negated: name % 2 == 1 }
            }
            Token::FIRST_LETTER..Token::FIRST_CHECKS => Token::Letter(input - Token::FIRST_LETTER),
            _ => Token::Checks(input - Token::FIRST_CHECKS),
        }
    }
}

impl From<NameUse> for Token {
    fn from(name: NameUse) -> Token {
        Token::Name { register: name.register, negated: name.negated }
    }
}

pub(crate) struct Automaton {
    pub table: Table,
    pub states: Vec<State>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct State {
    pub scopes: Scopes,
    pub accepts: bool,
    /// One bit for each register that a later token may bind. Only those need a forbidden set.
    pub bindable: u32,
}

impl Automaton {
    pub fn build(transducer: &Transducer, budget: &mut Budget) -> Result<Automaton, TooLarge> {
        let states = transducer
            .states
            .iter()
            .map(|state| State { scopes: state.scopes, ..State::default() })
            .collect();
        let mut layers =
            Layers { states, edges: Vec::new(), after: HashMap::default(), before: HashMap::default() };
        for (number, state) in transducer.states.iter().enumerate() {
            let number = number as u32;
            if state.accepts {
                let end = layers.close_down_to(number, 0);
                layers.states[end as usize].accepts = true;
            }
            for edge in transducer.table.row(number) {
                let built = layers.edges.len();
                let effect = &transducer.effects[edge.output as usize];
                let mut from = layers.close_down_to(number, effect.keep);
                for register in effect.keep..effect.scopes.depth {
                    from = layers.after(from, Token::Open { fresh: effect.scopes.is_fresh(register.into()) });
                }
                let to =
                    effect.checks.map_or(edge.to, |checks| layers.before(edge.to, Token::Checks(checks)));
                let to = effect.names.iter().rev().fold(to, |to, &name| layers.before(to, name.into()));
                layers.edges.push(Edge { from, input: Token::Letter(edge.input).input(), output: 0, to });
                budget.spend(Budget::TRANSITION * (4 * (layers.edges.len() - built) - 3))?;
            }
        }
        let (table, renamed) = Table::minimal(layers.states.iter(), layers.edges);
        let mut states = vec![State::default(); table.states()];
        layers.states.iter().zip(renamed).for_each(|(state, number)| states[number as usize] = *state);
        mark_bindable(&table, &mut states);
        Ok(Automaton { table, states })
    }

    pub fn next(&self, state: u32, token: Token) -> Option<u32> {
        self.table.get(state, token.input()).map(|edge| edge.to)
    }
}

struct Layers {
    states: Vec<State>,
    edges: Vec<Edge>,
    after: HashMap<(u32, u32), u32>,
    before: HashMap<(u32, u32), u32>,
}

impl Layers {
    fn close_down_to(&mut self, state: u32, depth: u8) -> u32 {
        (depth..self.states[state as usize].scopes.depth)
            .fold(state, |state, _| self.after(state, Token::Close))
    }

    /// The state, one layer up or down, that `token` leads to from `from`.
    fn after(&mut self, from: u32, token: Token) -> u32 {
        *self.after.entry((from, token.input())).or_insert_with(|| {
            let (scopes, to) = (self.states[from as usize].scopes, self.states.len() as u32);
            let scopes =
                if let Token::Open { fresh } = token { scopes.opened(fresh) } else { scopes.closed() };
            self.states.push(State { scopes, ..State::default() });
            self.edges.push(Edge { from, input: token.input(), output: 0, to });
            to
        })
    }

    /// The state, in the same layer, from which only `token` leads to `to`.
    fn before(&mut self, to: u32, token: Token) -> u32 {
        *self.before.entry((to, token.input())).or_insert_with(|| {
            let from = self.states.len() as u32;
            self.states.push(State { scopes: self.states[to as usize].scopes, ..State::default() });
            self.edges.push(Edge { from, input: token.input(), output: 0, to });
            from
        })
    }
}

fn mark_bindable(table: &Table, states: &mut [State]) {
    let arrivals = table.reversed();
    let mut changed: Vec<u32> = (0..states.len() as u32).collect();
    while let Some(state) = changed.pop() {
        for edge in arrivals.row(state) {
            let here = match Token::from_input(edge.input) {
                Token::Name { register, negated: false } => 1 << register,
                _ => 0,
            };
            let later = states[state as usize].bindable | here;
            let earlier = &mut states[edge.to as usize];
            let bindable = earlier.bindable | later & below(earlier.scopes.depth);
            if bindable != earlier.bindable {
                earlier.bindable = bindable;
                changed.push(edge.to);
            }
        }
    }
}
