//! Random patterns and values.

use fastrand::Rng;

use crate::naive::{Comparison, Condition, LIST, Label, Operand, Pattern, Value};

const CONSTANT: Value = r#""k""#;
const TEXTS: [Value; 4] = [CONSTANT, r#""a""#, r#""b""#, r#""c""#];
const MIXED: [Value; 7] = [CONSTANT, r#""a""#, "1", "2", r#""2""#, r#""2.0""#, "2.5"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// Names and constants, which gives the deepest scopes.
    Names,
    Everything,
}

impl Dialect {
    pub fn values(self, rng: &mut Rng) -> ([Option<Value>; 2], Option<Vec<Option<Value>>>) {
        let all = if self == Dialect::Names { &TEXTS[..] } else { &MIXED };
        let value = |rng: &mut Rng| all.get(rng.usize(..=all.len())).copied();
        let has_list = self == Dialect::Everything && rng.u8(..8) > 0;
        ([value(rng), value(rng)], has_list.then(|| (0..rng.usize(..4)).map(|_| value(rng)).collect()))
    }
}

/// What is in scope.
#[derive(Clone, Default)]
struct Scope {
    names: Vec<&'static str>,
    /// Those of the names that surely have a value.
    bound: Vec<&'static str>,
    sets: Vec<&'static str>,
}

struct Generator<'r> {
    rng: &'r mut Rng,
    dialect: Dialect,
}

pub fn policy(rng: &mut Rng, dialect: Dialect) -> Pattern {
    let mut generator = Generator { rng, dialect };
    if dialect == Dialect::Names {
        return generator.scope(&Scope::default(), |generator, scope| {
            let inner = generator.pattern(3, scope, true);
            generator.call(0, inner, scope)
        });
    }
    let scope = Scope { names: vec!["u"], bound: vec!["u"], sets: vec!["s"] };
    let with = |field, operator, name| {
        Condition::Field(vec![Comparison { quantifier: "", field, operator, operand: Operand::Name(name) }])
    };
    let mut first = vec![with(0, "=", "u"), with(LIST, "into", "s")];
    first.extend(generator.conditions(true, &scope));
    let rest = sequence(generator.pattern(2, &scope, true), generator.event((false, 0), &scope));
    let body = Box::new(sequence(Pattern::Event((true, 0), first), rest));
    Pattern::Scope { name: "u", kind: "new", body: Box::new(Pattern::Scope { name: "s", kind: "set", body }) }
}

/// A choice between two calls of one API, which go on in the same way or not.
pub fn two_branches(rng: &mut Rng, dialect: Dialect) -> Pattern {
    let mut generator = Generator { rng, dialect };
    let scope = Scope { names: vec!["u"], bound: vec!["u"], sets: vec!["s"] };
    let with = |field, operator, name| {
        Condition::Field(vec![Comparison { quantifier: "", field, operator, operand: Operand::Name(name) }])
    };
    let rest = generator.event((false, 1), &scope);
    let other_rest =
        if generator.rng.u8(..3) == 0 { generator.event((false, 1), &scope) } else { rest.clone() };
    let [one, other] =
        [rest, other_rest].map(|rest| Box::new(sequence(generator.event((true, 1), &scope), rest)));
    let first = Pattern::Event((true, 0), vec![with(0, "=", "u"), with(LIST, "into", "s")]);
    let choices = Pattern::Repeat(Box::new(Pattern::Choice(one, other)), 1, None);
    let body = Box::new(sequence(first, sequence(choices, Pattern::Event((false, 0), Vec::new()))));
    Pattern::Scope { name: "u", kind: "new", body: Box::new(Pattern::Scope { name: "s", kind: "set", body }) }
}

fn sequence(first: Pattern, second: Pattern) -> Pattern {
    Pattern::Sequence(Box::new(first), Box::new(second))
}

impl Generator<'_> {
    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    fn plain(&mut self, field: usize, names: &[&'static str]) -> Option<Comparison> {
        let operand = match (self.rng.u8(..10), self.rng.choice(names)) {
            (0, _) => Operand::Any,
            (1, _) => Operand::Constant(CONSTANT),
            (2..6, Some(name)) => Operand::Name(name),
            _ => return None,
        };
        Some(Comparison {
            quantifier: "",
            field,
            operator: if self.rng.u8(..8) == 0 { "!=" } else { "=" },
            operand,
        })
    }

    fn comparison(&mut self, scope: &Scope) -> Comparison {
        let field = self.rng.usize(..=LIST);
        let quantifier = if field == LIST { self.pick(&["all", "some", "no"]) } else { "" };
        let (equality, membership) = (self.pick(&["=", "!="]), self.pick(&["in", "not in"]));
        let order = self.pick(&["<", "<=", ">=", ">"]);
        let (operator, operand) = match self.rng.u8(..9) {
            0 => (equality, Operand::Any),
            1 => (equality, Operand::Constant(self.pick(&[CONSTANT, "2"]))),
            2 => (membership, Operand::Constants(vec![CONSTANT, self.pick(&["1", "2", "2.5"])])),
            3 => (order, Operand::Constant(self.pick(&["1", "1.5", "2", "2.5"]))),
            4 => (order, Operand::Name(self.pick(&scope.bound))),
            5 | 6 => (equality, Operand::Name(self.pick(&scope.bound))),
            _ => (membership, Operand::Name(self.pick(&scope.sets))),
        };
        Comparison { quantifier, field, operator, operand }
    }

    fn conditions(&mut self, is_call: bool, scope: &Scope) -> Vec<Condition> {
        let mut each: Vec<Vec<Comparison>> = Vec::new();
        if self.dialect == Dialect::Names {
            each.extend((0..2).filter_map(|field| Some(vec![self.plain(field, &scope.names)?])));
        }
        for _ in 0..if self.dialect == Dialect::Names { 0 } else { self.rng.usize(..3) } {
            let (field, set) = (self.rng.usize(..=LIST), Operand::Name(self.pick(&scope.sets)));
            each.extend(match self.rng.u8(..8) {
                0 => Some(vec![Comparison { quantifier: "", field, operator: "into", operand: set }]),
                1 | 2 => Some((0..self.rng.usize(2..4)).map(|_| self.comparison(scope)).collect()),
                3 => self.plain(field % LIST, &scope.names).map(|only| vec![only]),
                _ => Some(vec![self.comparison(scope)]),
            });
        }
        let outcome = (!is_call && self.rng.u8(..8) == 0).then(|| Condition::Ok(self.rng.bool()));
        each.into_iter().map(Condition::Field).chain(outcome).collect()
    }

    fn event(&mut self, label: Label, scope: &Scope) -> Pattern {
        Pattern::Event(label, self.conditions(label.0, scope))
    }

    fn call(&mut self, api: usize, inner: Pattern, scope: &Scope) -> Pattern {
        sequence(self.event((true, api), scope), sequence(inner, self.event((false, api), scope)))
    }

    fn scope(&mut self, outer: &Scope, body: impl FnOnce(&mut Self, &Scope) -> Pattern) -> Pattern {
        let mut inner = outer.clone();
        let (kind, name) = match self.dialect == Dialect::Everything && self.rng.bool() {
            true => ("set", self.pick(&["s", "t"])),
            false => (self.pick(&["new", "new", "new", "let"]), self.pick(&["x", "y", "z"])),
        };
        if kind == "set" { &mut inner.sets } else { &mut inner.names }.push(name);
        Pattern::Scope { name, kind, body: Box::new(body(self, &inner)) }
    }

    fn always(&mut self, scope: &Scope) -> Pattern {
        let scope = Scope { names: scope.bound.clone(), ..scope.clone() };
        let steps = (0..self.rng.usize(1..4)).map(|_| {
            let label = (self.rng.u8(..3) == 0, self.rng.usize(1..3));
            (label, self.conditions(label.0, &scope))
        });
        Pattern::Always(Vec::from_iter(steps))
    }

    fn pattern(&mut self, depth: u8, scope: &Scope, may_bind: bool) -> Pattern {
        if self.dialect == Dialect::Everything && self.rng.u8(..5) == 0 {
            return self.always(scope);
        }
        let (api, kind) = (self.rng.usize(..3), self.rng.u8(..if depth == 0 { 8 } else { 24 }));
        let mut part = |may_bind| Box::new(self.pattern(depth - 1, scope, may_bind));
        match kind {
            0 => [Pattern::Any, Pattern::Unnamed, Pattern::Nothing][api].clone(),
            1 => Pattern::Except(vec![(false, 0), (true, api)]),
            2..8 => self.call(api, Pattern::Nothing, scope),
            8..11 => Pattern::Sequence(part(may_bind), part(may_bind)),
            11..13 => Pattern::Choice(part(may_bind), part(may_bind)),
            13 => Pattern::Both(part(false), part(false)),
            14..18 => {
                let (least, most) =
                    [(0, None), (1, None), (0, Some(1)), (1, Some(2))][usize::from(kind - 14)];
                Pattern::Repeat(part(may_bind), least, most)
            }
            18..22 if may_bind => {
                self.scope(scope, |generator, scope| generator.pattern(depth - 1, scope, true))
            }
            _ => {
                let inner = *part(may_bind);
                self.call(api, inner, scope)
            }
        }
    }
}
