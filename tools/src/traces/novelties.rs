//! Finds the constants, fields and APIs that are newer than a recording, and marks the events that they put in doubt.
//!
//! A sidecar says what it knew: see [`Vocabulary`]. One of release 0.1 does not, and the line that says it may have been
//! cut away. What the lines themselves show is then known, and the rest is only suspect.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};
use policy_lang::inspect::{RouteShape, SegmentShape};
use policy_lang::text::{printable, quoted};
use policy_lang::{Api, ApiId, Apis, Content, Event, Program, Refinement, Scalar, Side, UNDECLARED};
use sidecar::extract::observed::is_trivial;
use sidecar::extract::recorded::is_digest;
use sidecar::extract::vocabulary::{Term, Vocabulary};

use super::line::Line;
use super::observed::Observed;

/// Sidecars with different policies, in one reading. Of any further ones, nothing is taken to be known.
const MAX_VOCABULARIES: usize = 1000;
/// Constants that the cause of one doubt names.
const MAX_NAMED: usize = 3;

/// What the recordings say about the sidecars that wrote them, by the id of their vocabulary.
pub struct Survey<'p> {
    program: &'p Program,
    own_id: String,
    constants: HashSet<&'p str>,
    writers: HashMap<Option<String>, Writer>,
}

#[derive(Default)]
struct Writer {
    /// If a line has listed them.
    terms: Option<HashSet<Term>>,
    /// Otherwise those of the program's that lines have shown.
    apis: HashSet<ApiId>,
    fields: HashSet<(ApiId, Side, usize)>,
    constants: HashSet<String>,
    has_executions: bool,
}

/// What is new to the sidecars of each vocabulary.
pub struct Novelties<'p> {
    program: &'p Program,
    own_id: String,
    by_vocabulary: HashMap<Option<String>, New>,
    everything: New,
    /// The APIs with a `{*rest}`, which may get the requests of a route that is gone.
    catch_alls: Vec<ApiId>,
}

struct New {
    is_certain: bool,
    /// For sidecars that do not say what they knew: they are known to have had no policy, and so no constant.
    had_no_policy: bool,
    apis: Vec<ApiId>,
    /// The APIs that have lost a route, so that what was recorded as one of them may be none of its calls today.
    moved: HashSet<ApiId>,
    fields: HashMap<(ApiId, Side), Vec<NewField>>,
}

struct NewField {
    place: usize,
    /// The sidecar had the field itself, with the same source.
    is_declared: bool,
    /// Sorted.
    constants: Arc<[String]>,
}

/// An event as far as it can be known.
pub struct Doubt {
    pub event: Event,
    /// What the sidecar did not know, in words.
    pub cause: String,
    /// Otherwise it may well have known all that.
    pub is_certain: bool,
}

impl<'p> Survey<'p> {
    pub fn new(program: &'p Program) -> Survey<'p> {
        let constants = program.policies().iter().flat_map(|policy| policy.constants()).collect();
        Survey { program, own_id: Vocabulary::of(program).id, constants, writers: HashMap::default() }
    }

    pub fn add(&mut self, line: &Line) {
        let is_full = self.writers.len() == MAX_VOCABULARIES && !self.writers.contains_key(&line.vocabulary);
        if line.span.is_none() || line.vocabulary.as_ref() == Some(&self.own_id) || is_full {
            return;
        }
        let writer = self.writers.entry(line.vocabulary.clone()).or_default();
        if writer.terms.is_none() {
            writer.terms = line.terms.as_deref().and_then(Term::parse_all).map(HashSet::from_iter);
        }
        writer.has_executions |= !line.executions.is_empty();
        let apis = self.program.apis();
        let (None, Ok((side, name))) = (&writer.terms, line.side_and_name()) else { return };
        let Ok(api) = apis.named(name) else { return };
        writer.apis.insert(api);
        for (field, json) in line.named_fields() {
            let Ok(place) = apis[api].field(side, field) else { continue };
            writer.fields.insert((api, side, place));
            let values = json.filter(|_| side == Side::Call || place > Api::OK).map(Content::list_from_json);
            for value in values.iter().flat_map(Content::scalars) {
                let constant = str::from_utf8(value.text()).ok().filter(|text| self.constants.contains(text));
                writer.constants.extend(constant.map(str::to_owned));
            }
        }
    }

    pub fn finish(self) -> Novelties<'p> {
        let Survey { program, own_id, writers, .. } = self;
        let by_vocabulary = writers.into_iter().map(|(id, writer)| (id, writer.lacks(program))).collect();
        let takes_rest = |route: &RouteShape| matches!(route.segments.last(), Some(SegmentShape::Rest(_)));
        let apis = program.apis().iter().map(|(api, _)| api);
        let catch_alls =
            apis.filter(|&api| program.apis().route_shapes(api).iter().any(takes_rest)).collect();
        Novelties { program, own_id, by_vocabulary, everything: Writer::default().lacks(program), catch_alls }
    }
}

impl Writer {
    fn lacks(&self, program: &Program) -> New {
        let apis = program.apis();
        let mut new = New {
            is_certain: self.terms.is_some(),
            had_no_policy: !self.has_executions,
            apis: Vec::new(),
            moved: HashSet::default(),
            fields: HashMap::default(),
        };
        for (id, api) in apis.iter() {
            let is_known = match &self.terms {
                Some(terms) => Term::routes(apis, id).all(|route| terms.contains(&route)),
                None => self.apis.contains(&id),
            };
            if !is_known {
                new.apis.push(id);
            }
            if self.had_another_route(apis, id) {
                new.moved.insert(id);
            }
            for (side, built_in) in [(Side::Call, 0), (Side::Ret, Api::OK + 1)] {
                let fields = (built_in..api.fields(side).len())
                    .filter_map(|place| self.lacks_of(program, (id, side, place)));
                new.fields.insert((id, side), fields.collect());
            }
        }
        new
    }

    /// Whether its calls of `api` may have come by a route that `api` no longer has.
    fn had_another_route(&self, apis: &Apis, api: ApiId) -> bool {
        let Some(terms) = &self.terms else { return false };
        let kept = Vec::from_iter(Term::routes(apis, api).filter(|route| terms.contains(route)));
        kept.is_empty()
            || (terms.contains(&Term::several_routes(apis, api)) && !terms.contains(&Term::route_set(&kept)))
    }

    fn lacks_of(&self, program: &Program, field: (ApiId, Side, usize)) -> Option<NewField> {
        let ((api, side, place), apis) = (field, program.apis());
        let is_known = match &self.terms {
            Some(terms) => terms.contains(&Term::field(apis, api, side, &apis[api].fields(side)[place])),
            None => self.fields.contains(&field),
        };
        let knows = |constant: &String| match &self.terms {
            Some(terms) => terms.contains(&Term::constant(constant)),
            None => self.constants.contains(constant),
        };
        let constants = constants_of(program, field).filter(|constant| !knows(constant)).cloned();
        let constants: Arc<[String]> = BTreeSet::from_iter(constants).into_iter().collect();
        (!is_known || !constants.is_empty()).then_some(NewField { place, is_declared: is_known, constants })
    }
}

fn constants_of(
    program: &Program,
    (api, side, place): (ApiId, Side, usize),
) -> impl Iterator<Item = &String> {
    let policies = program.watching(Some(api)).iter().map(|&watcher| &program.policies()[watcher]);
    policies
        .filter_map(move |policy| Some(policy.constants_of(policy.label(side, Some(api))?, place)))
        .flatten()
}

impl Novelties<'_> {
    /// `event` is what `line` says.
    pub fn doubt(&self, line: &Line, event: &Event, observed: Option<&Observed>) -> Option<Doubt> {
        if line.span.is_none() || line.vocabulary.as_ref() == Some(&self.own_id) {
            return None;
        }
        let (new, apis) =
            (self.by_vocabulary.get(&line.vocabulary).unwrap_or(&self.everything), self.program.apis());
        let is_observed = line.is_observed();
        let (mut causes, mut is_certain) = (Vec::new(), new.is_certain);
        let mut contents: Vec<Content> =
            (0..event.values.len()).map(|place| event.content(place).into_owned()).collect();
        for lacking in event.api.and_then(|api| new.fields.get(&(api, event.side))).into_iter().flatten() {
            let (Some(api), Some(content)) = (event.api, contents.get_mut(lacking.place)) else { continue };
            let field = &apis[api].fields(event.side)[lacking.place];
            if !lacking.is_declared && !is_observed {
                *content = Content::Unrecorded;
                causes.push(format!("the field `{}`", field.name));
                continue;
            }
            // Discovery never hides the empty text, and what stands for an unreadable value is put in only now.
            let is_put_in = |constant: &String| {
                let stands_in = |word: &Refinement| matches!(word, Refinement::Unreadable(own) if own.text() == constant.as_bytes());
                constant.is_empty() || field.refinements.iter().any(stands_in)
            };
            // It also marks the trivial values, so an unmarked one is no such constant.
            let may_be_trivial = observed.is_none_or(|observed| observed.may_be_trivial(content));
            let may_be_hidden = |constant: &&String| {
                !is_put_in(constant) && (may_be_trivial || !is_trivial(constant.as_bytes()))
            };
            let constants = match is_observed {
                true => lacking.constants.iter().filter(may_be_hidden).cloned().collect(),
                false => lacking.constants.clone(),
            };
            if !constants.is_empty() && content.scalars().any(|value| is_digest(value.text())) {
                *content = hiding(content, &constants);
                causes.extend(
                    constants
                        .iter()
                        .take(MAX_NAMED)
                        .map(|constant| format!("the constant {}", quoted(constant))),
                );
                is_certain |= new.had_no_policy;
            }
        }
        let is_at_where = line.is_observed_at_where(apis);
        let is_api_open = event.side == Side::Call && (!is_observed || is_at_where);
        let moved = event.api.filter(|api| is_api_open && new.moved.contains(api));
        causes.extend(moved.map(|api| format!("today's routes of `{}`", apis[api].name())));
        let takes_it = |&&api: &&ApiId| match event.api {
            Some(own) if own == api => false,
            _ if is_at_where && apis.route_shapes(api).iter().all(|route| route.selector.is_none()) => false,
            Some(own) => moved.is_some() || apis.can_take_from(api, own),
            None => true,
        };
        let mut may_be: Vec<ApiId> = match is_api_open {
            true => new.apis.iter().filter(takes_it).copied().collect(),
            false => Vec::new(),
        };
        let named =
            may_be.iter().filter(|&&api| !self.program.watching(Some(api)).is_empty() || event.api.is_some());
        causes.extend(named.take(MAX_NAMED).map(|&api| format!("the API `{}`", apis[api].name())));
        let (_, name) = line.side_and_name().ok()?;
        let is_gone = is_api_open && event.api.is_none() && name != UNDECLARED;
        if is_gone && causes.is_empty() && !self.catch_alls.is_empty() {
            causes.push(format!("today's API for the calls of `{}`", printable(name)));
        }
        if is_gone || moved.is_some() {
            may_be.extend(&self.catch_alls);
        }
        if causes.is_empty() {
            return None;
        }
        let mut doubted = Event::new(event.side, event.api, contents).ok()?;
        (doubted.undecided, doubted.may_be) = (event.undecided.clone(), may_be);
        doubted.may_be_undeclared = moved.is_some();
        Some(Doubt { event: doubted, cause: causes.join(", "), is_certain })
    }
}

/// `content`, of which each digest may be one of `constants`.
fn hiding(content: &Content, constants: &Arc<[String]>) -> Content<'static> {
    let mark = |value: Scalar| match is_digest(value.text()) {
        true => value.into_owned().or_one_of(constants.clone()),
        false => value.into_owned(),
    };
    match content {
        Content::One(value) => Content::One(mark(value.as_borrowed())),
        Content::List(elements) => {
            let mut list: policy_lang::List = elements.iter().map(|element| element.map(mark)).collect();
            list.take_damage_of(elements);
            list.into()
        }
        other => other.clone().into_owned(),
    }
}
