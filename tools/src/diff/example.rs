//! A trace that tells two versions apart. None is shown before the real [`Judge`] has confirmed it under both.

use policy_lang::{Api, ApiId, Content, Event, Judge, Reason, Side};

use super::doubt::Doubt;
use super::events::Events;
use super::pairing::{NEW, OLD, Pair};
use super::product::{Product, SharedEvent};
use super::search::Path;
use super::state::State;
use super::values::{Atom, Given};

pub struct Example {
    pub refused_by: usize,
    pub reason: Reason,
    /// The place of the event that is refused.
    pub at: usize,
    /// The version whose names it uses. `None` when it takes names of both.
    pub written_for: Option<usize>,
    pub events: Vec<NamedEvent>,
}

pub struct NamedEvent {
    pub side: Side,
    pub api: String,
    /// Without those that are absent.
    pub fields: Vec<(String, Given)>,
    /// The `where` field of the call is unreadable.
    pub is_undecided: bool,
}

impl Example {
    /// Gives values to the moves of `path`. The search knows its states only up to renaming, so this walks the
    /// path once more, and takes at each move the first event that leads to the right state.
    pub fn along(product: &Product, path: &Path, refused_by: usize, steps: usize) -> Result<Example, Doubt> {
        let (mut state, mut trace) = (State::at_start(), Vec::new());
        let mut events = Events::new(product, steps);
        for (step, key) in path {
            let mut found = None;
            events.budget.0 = steps;
            events.try_all(&state, *step, &mut |event, next| {
                if found.is_none() && product.key(&next) == *key {
                    found = Some((event.clone(), next));
                }
            })?;
            let (event, next) = found.ok_or(Doubt::Unconfirmed)?;
            trace.push(event);
            state = next;
        }
        Example::confirmed(product.pair, &trace, refused_by, None)
    }

    /// One call whose `where` field is unreadable, on the route of `request`.
    pub fn undecided(pair: &Pair, request: usize, refused_by: usize) -> Result<Example, Doubt> {
        let trace =
            [Side::Call, Side::Ret].map(|side| SharedEvent { request, side, ok: true, values: Vec::new() });
        Example::confirmed(pair, &trace, refused_by, pair.requests[request].apis[refused_by])
    }

    fn confirmed(
        pair: &Pair,
        trace: &[SharedEvent],
        refused_by: usize,
        undecided: Option<ApiId>,
    ) -> Result<Example, Doubt> {
        let (at, reason) = violation(pair, refused_by, trace, undecided)?.ok_or(Doubt::Unconfirmed)?;
        if violation(pair, 1 - refused_by, trace, None)?.is_some() {
            return Err(Doubt::Unconfirmed);
        }
        let can_state = |version: usize| {
            trace.iter().all(|event| {
                let mut given = event.values.iter().filter(|(_, value)| *value != Given::Absent);
                let apis = pair.requests[event.request].apis;
                (apis[version].is_some() || apis == [None, None])
                    && given.all(|(field, _)| !pair.fields[*field].places[version].is_empty())
            })
        };
        let written_for = [NEW, OLD].into_iter().find(|&version| can_state(version));
        let mut events =
            Vec::from_iter(trace.iter().map(|event| named(pair, written_for.unwrap_or(NEW), event)));
        if let Some(first) = events.first_mut() {
            first.is_undecided = undecided.is_some();
        }
        Ok(Example { refused_by, reason, at, written_for, events })
    }
}

/// The first event of `trace` that violates a version, and why.
fn violation(
    pair: &Pair,
    version: usize,
    trace: &[SharedEvent],
    undecided: Option<ApiId>,
) -> Result<Option<(usize, Reason)>, Doubt> {
    let program = pair.programs[version];
    let mut judge = Judge::new(program);
    for (at, shared) in trace.iter().enumerate() {
        let mut fields =
            vec![Content::Absent; pair.declared(version, shared.request, shared.side).len().max(Api::OK + 1)];
        for (field, value) in &shared.values {
            for &place in &pair.fields[*field].places[version] {
                fields[place] = value.content().into_owned();
            }
        }
        if shared.side == Side::Ret {
            fields[Api::OK] = Content::from_json(if shared.ok { "true" } else { "false" });
        }
        let api = pair.requests[shared.request].apis[version];
        let mut event = Event::new(shared.side, api, fields).map_err(|_| Doubt::Unconfirmed)?;
        event.undecided.extend(undecided.filter(|_| at == 0));
        for finding in judge.push(&event) {
            let is_own = program.policies()[finding.policy].name() == pair.policies[version].name();
            if let Some(fault) = finding.fault.filter(|_| is_own) {
                return Ok(Some((at, fault.reason)));
            }
        }
    }
    Ok(None)
}

/// In the names of `version`, and in those of the other where it has none.
fn named(pair: &Pair, version: usize, event: &SharedEvent) -> NamedEvent {
    let apis = pair.requests[event.request].apis;
    let declaring = if apis[version].is_some() { version } else { 1 - version };
    let api = pair.programs[declaring].apis().name_of(apis[declaring]).to_owned();

    let mut values = event.values.clone();
    values.retain(|(field, value)| *value != Given::Absent && !pair.fields[*field].is_ok());
    // A status that no name takes part in is a real one, and `ok` follows from it.
    let has_real_status = values.iter().any(|(field, _)| {
        pair.fields[*field].is_status() && pair.fields[*field].all_uses().all(|asked| asked.names.is_empty())
    });
    let has_status = values.iter().any(|(field, _)| pair.fields[*field].is_status());
    let mut fields = Vec::new();
    for (field, value) in values {
        let places = &pair.fields[field].places;
        let declaring = if places[version].is_empty() { 1 - version } else { version };
        let declared = pair.declared(declaring, event.request, event.side);
        fields.extend(
            places[declaring].iter().map(|&place| (place, declared[place].name.clone(), value.clone())),
        );
    }
    fields.sort_by_key(|(place, ..)| *place);
    let mut fields = Vec::from_iter(fields.into_iter().map(|(_, name, value)| (name, value)));
    if !has_real_status && (has_status || !event.ok) {
        fields.push(("ok".to_owned(), Given::One(Atom::word(&event.ok.to_string()))));
    }
    NamedEvent { side: event.side, api, fields, is_undecided: false }
}
