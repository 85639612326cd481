//! Generalises the sequences of calls that one API made.
//!
//! APIs that come in both orders form a group, and the groups are put in the one order that all traces
//! agree on. Each API then stands once among its siblings, so the pattern is never ambiguous.

use std::collections::BTreeSet;

use policy_lang::{ApiId, Apis};

use super::equalities::{self, Condition, NearMiss, Variable};
use super::tree::Call;
use super::{Absence, Detail};

/// Calls joined by `&`. The machines grow with the product of their sizes.
const MAX_INTERLEAVED: usize = 5;
/// Runs in a fixed order in which an API comes back, as in read, encrypt, read.
const MAX_RUNS: usize = 8;

pub enum Shape {
    /// A place in `Model::nodes`, and the calls that it makes.
    Call(usize, Box<Shape>),
    Sequence(Vec<Shape>),
    Choice(Vec<Shape>),
    Interleaving(Vec<Shape>),
    /// With `?`, `*` or `+`.
    Repeat(Box<Shape>, char),
    /// A place in `Model::variables`: the root, or one pass through a loop.
    Scope(usize, Box<Shape>),
    Anything,
}

/// One call of the pattern.
pub struct Node<'t> {
    pub api: ApiId,
    /// The calls that it stands for, each with the numbers of the passes through scopes that it lies in.
    pub calls: Vec<(&'t Call, Vec<usize>)>,
    /// The scopes that it lies in and that may have names, outermost first.
    pub scopes: Vec<usize>,
    pub conditions: Vec<Condition>,
    /// The place of the first node after its return.
    pub end: usize,
}

pub struct Model<'t> {
    pub root: Shape,
    pub nodes: Vec<Node<'t>>,
    /// By scope.
    pub variables: Vec<Vec<Variable>>,
    pub near_misses: Vec<NearMiss>,
    /// The scopes that the shape being built lies in.
    open: Vec<usize>,
    is_interleaved: bool,
    passes: usize,
    detail: Detail,
}

/// Some sibling calls of one trace, in order.
#[derive(Clone)]
struct Word<'t> {
    calls: Vec<&'t Call>,
    passes: Vec<usize>,
}

impl<'t> Word<'t> {
    fn with(&self, calls: impl IntoIterator<Item = &'t Call>) -> Word<'t> {
        Word { calls: calls.into_iter().collect(), passes: self.passes.clone() }
    }

    fn runs(&self) -> impl Iterator<Item = &[&'t Call]> {
        self.calls.chunk_by(|a, b| a.api == b.api)
    }

    fn mixes_in_parallel(&self) -> bool {
        self.runs().skip(1).any(|run| run[0].is_parallel)
    }
}

/// The words that hold one of `apis`, cut down to those.
fn only<'t>(words: &[Word<'t>], apis: &[ApiId]) -> Vec<Word<'t>> {
    let cut = words
        .iter()
        .map(|word| word.with(word.calls.iter().copied().filter(|call| apis.contains(&call.api))));
    cut.filter(|word| !word.calls.is_empty()).collect()
}

fn optional_if(may_lack: bool, shape: Shape) -> Shape {
    match shape {
        _ if !may_lack => shape,
        Shape::Repeat(body, '+') => Shape::Repeat(body, '*'),
        other => Shape::Repeat(Box::new(other), '?'),
    }
}

impl<'t> Model<'t> {
    pub fn new(calls: &[&'t Call], apis: &Apis, detail: Detail, absence: Absence) -> Model<'t> {
        let mut model = Model {
            root: Shape::Anything,
            nodes: Vec::new(),
            variables: Vec::new(),
            near_misses: Vec::new(),
            open: Vec::new(),
            is_interleaved: false,
            passes: 0,
            detail,
        };
        let words = calls.iter().map(|&call| Word { calls: vec![call], passes: Vec::new() }).collect();
        model.root = model.scope(words, Model::node);
        if detail < Detail::NoEqualities {
            equalities::find(&mut model, apis, absence);
        }
        model
    }

    /// Makes each of `words` one pass through a new scope. `&` allows none inside it.
    fn scope(
        &mut self,
        mut words: Vec<Word<'t>>,
        build: impl FnOnce(&mut Self, &[Word<'t>]) -> Shape,
    ) -> Shape {
        if self.is_interleaved {
            return build(self, &words);
        }
        for word in &mut words {
            self.passes += 1;
            word.passes.push(self.passes);
        }
        let scope = self.variables.len();
        self.variables.push(Vec::new());
        self.open.push(scope);
        let body = build(self, &words);
        self.open.pop();
        Shape::Scope(scope, Box::new(body))
    }

    /// Each of `words` is one call of the same API.
    fn node(&mut self, words: &[Word<'t>]) -> Shape {
        let (place, calls) =
            (self.nodes.len(), words.iter().map(|word| (word.calls[0], word.passes.clone())).collect());
        self.nodes.push(Node {
            api: words[0].calls[0].api,
            calls,
            scopes: self.open.clone(),
            conditions: Vec::new(),
            end: 0,
        });
        let children: Vec<Word> = words.iter().map(|word| word.with(&word.calls[0].children)).collect();
        let inner =
            if self.detail == Detail::OnlyAlphabet { Shape::Anything } else { self.sequence(&children) };
        self.nodes[place].end = self.nodes.len();
        Shape::Call(place, Box::new(inner))
    }

    fn sequence(&mut self, words: &[Word<'t>]) -> Shape {
        let groups = groups(words);
        let mut parts = Vec::new();
        let mut rest = groups.as_slice();
        while !rest.is_empty() {
            // Groups that no trace has together are alternatives.
            let are_exclusive = |len: &usize| {
                let has =
                    |word: &Word, group: &[ApiId]| word.calls.iter().any(|call| group.contains(&call.api));
                words.iter().all(|word| rest[..*len].iter().filter(|group| has(word, group)).count() <= 1)
            };
            let (alternatives, later) =
                rest.split_at((2..=rest.len()).take_while(are_exclusive).last().unwrap_or(1));
            let may_lack = only(words, &alternatives.concat()).len() < words.len();
            let mut shapes: Vec<Shape> =
                alternatives.iter().map(|group| self.group(&only(words, group), group)).collect();
            parts.push(optional_if(
                may_lack,
                if shapes.len() == 1 { shapes.remove(0) } else { Shape::Choice(shapes) },
            ));
            rest = later;
        }
        Shape::Sequence(parts)
    }

    /// None of `words` is empty, and they hold only `apis`.
    fn group(&mut self, words: &[Word<'t>], apis: &[ApiId]) -> Shape {
        if words.iter().all(|word| word.calls.len() == 1) && apis.len() == 1 {
            return self.node(words);
        }
        if apis.len() > 1 && !words.iter().any(Word::mixes_in_parallel) {
            let order = |word: &Word| word.runs().map(|run| run[0].api).collect::<Vec<_>>();
            let first = order(&words[0]);
            let period = &first[..apis.len().min(first.len())];
            if period.iter().collect::<BTreeSet<_>>().len() == apis.len()
                && words.iter().all(|word| order(word).chunks(apis.len()).all(|pass| pass == period))
            {
                let passes = words.iter().flat_map(|word| {
                    word.runs()
                        .collect::<Vec<_>>()
                        .chunks(apis.len())
                        .map(|pass| word.with(pass.concat()))
                        .collect::<Vec<_>>()
                });
                return Shape::Repeat(
                    Box::new(self.scope(passes.collect(), |model, passes| model.fixed_order(passes, period))),
                    '+',
                );
            }
            if first.len() <= MAX_RUNS && words.iter().all(|word| order(word) == first) {
                return self.fixed_order(words, &first);
            }
        }
        if self.detail == Detail::Full
            && (2..=MAX_INTERLEAVED).contains(&apis.len())
            && words.iter().all(|word| word.runs().count() <= apis.len())
        {
            let was_interleaved = std::mem::replace(&mut self.is_interleaved, true);
            let sides = apis.iter().map(|&api| only(words, &[api])).zip(apis);
            let sides = sides
                .map(|(own, &api)| optional_if(own.len() < words.len(), self.group(&own, &[api])))
                .collect();
            self.is_interleaved = was_interleaved;
            return Shape::Interleaving(sides);
        }
        let singles: Vec<Word> =
            words.iter().flat_map(|word| word.calls.iter().map(|&call| word.with([call]))).collect();
        let mut shapes: Vec<Shape> =
            apis.iter().map(|&api| self.scope(only(&singles, &[api]), Model::node)).collect();
        Shape::Repeat(Box::new(if shapes.len() == 1 { shapes.remove(0) } else { Shape::Choice(shapes) }), '+')
    }

    /// The runs of each of `words` are of the APIs in `order`.
    fn fixed_order(&mut self, words: &[Word<'t>], order: &[ApiId]) -> Shape {
        let nth = |place| {
            words
                .iter()
                .map(|word| word.with(word.runs().nth(place).unwrap_or_default().iter().copied()))
                .collect::<Vec<_>>()
        };
        Shape::Sequence(
            order.iter().enumerate().map(|(place, &api)| self.group(&nth(place), &[api])).collect(),
        )
    }
}

/// The APIs of `words` in groups, such that no call comes before one of an earlier group, or beside it.
fn groups(words: &[Word]) -> Vec<Vec<ApiId>> {
    let apis: BTreeSet<ApiId> = words.iter().flat_map(|word| &word.calls).map(|call| call.api).collect();
    let mut follows = BTreeSet::new();
    for pair in words.iter().flat_map(|word| word.calls.windows(2)) {
        follows.insert((pair[0].api, pair[1].api));
        follows.extend(pair[1].is_parallel.then_some((pair[1].api, pair[0].api)));
    }
    let reach = |start: ApiId| {
        let (mut seen, mut waiting) = (BTreeSet::from([start]), vec![start]);
        while let Some(api) = waiting.pop() {
            let next = follows.iter().filter(|(from, _)| *from == api).map(|&(_, to)| to);
            waiting.extend(next.filter(|&to| seen.insert(to)));
        }
        seen
    };
    // APIs are in one group exactly when they reach the same ones, and an earlier group reaches more.
    let mut reached: Vec<_> = apis.iter().map(|&api| (reach(api), api)).collect();
    reached.sort_by(|a, b| b.0.len().cmp(&a.0.len()).then_with(|| a.cmp(b)));
    reached.chunk_by(|a, b| a.0 == b.0).map(|group| group.iter().map(|&(_, api)| api).collect()).collect()
}
