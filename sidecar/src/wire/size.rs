//! Keeps sealed state within `--max-state`, and tells ahead of time when it may not be.

use policy_lang::{Reason, Run, Slots};

use super::codec::{MAX_RUNS, STORED_LEN};
use super::keys::Keys;
use super::seal::{Recipient, sealed_len, text_len};
use crate::catalog::{PolicyRef, Rules};
use crate::judge::{Cause, Execution, Journal, State, Violation, Witness};

/// What nginx takes in the head of a response unless `proxy_buffer_size` is raised.
const NGINX_HEAD: usize = 4 << 10;

/// A set of this many values travels for every [`SET_BYTES`] of `--max-state`. It takes about four fifths of them.
const SET_VALUES: usize = 300;
const SET_BYTES: usize = 8 << 10;
/// What a number of ordinary length takes when it is encrypted.
const NUMBER_LEN: usize = 85;

/// Brings `state` within `max` bytes, and gives the violations of the executions that had to go for that.
pub fn fit(state: &mut State, recipient: Recipient, max: usize) -> Vec<Violation> {
    let mut violations = Vec::new();
    shrink(state, recipient, max, |execution| {
        violations.push(Violation::of(execution, Reason::LimitExceeded))
    });
    violations
}

/// The same for a state that is sent ahead of its return, which is too early for a violation.
pub fn fit_quietly(state: &mut State, recipient: Recipient, max: usize) {
    shrink(state, recipient, max, |execution| execution.progress.give_up(Cause::Limit));
}

/// `end` has to end the checking of an execution.
fn shrink(state: &mut State, recipient: Recipient, max: usize, mut end: impl FnMut(&mut Execution)) {
    let journal_len = |execution: &Execution| match recipient.is_downward() {
        true => 0,
        false => execution.progress.journal.events().map_or(0, <[_]>::len),
    };
    let is_plain =
        |it: &Execution| journal_len(it) == 0 && runs(it).count() <= 1 && !runs(it).any(Run::has_extras);
    state.set_room = max * SET_VALUES / SET_BYTES;
    // More than the headers of plain executions can take.
    let bound =
        384 + 6 * state.strays.len() + state.executions.iter().map(|it| 90 + 48 * values(it)).sum::<usize>();
    if bound <= max && state.executions.iter().all(is_plain) {
        return;
    }
    for execution in state.executions.iter_mut().filter(|execution| runs(execution).count() > MAX_RUNS) {
        execution.progress.give_up(Cause::Limit);
    }
    while sealed_len(state, recipient) > max {
        let (executions, set_room) = (&mut state.executions, state.set_room);
        let has_set = || executions.iter().flat_map(runs).any(|run| run.largest_set() > 0);
        let can_leave_set = set_room > 0 && has_set();
        // Journals and sets go first, since they may never be asked for. Guesses go next.
        if let Some(execution) =
            executions.iter_mut().filter(|it| journal_len(it) > 0).max_by_key(|it| journal_len(it))
        {
            execution.progress.journal = Journal::Overflowed;
        } else if can_leave_set {
            state.set_room = set_room * 3 / 4;
        } else if let Some(execution) = executions.iter_mut().find(|it| runs(it).count() > 1) {
            execution.progress.give_up(Cause::Limit);
        } else if let Some(execution) =
            executions.iter_mut().filter(|it| it.runs().is_some()).max_by_key(|it| values(it))
        {
            end(execution);
        } else {
            return;
        }
    }
}

fn runs(execution: &Execution) -> impl Iterator<Item = &Run> {
    execution.runs().into_iter().flat_map(|runs| runs.iter())
}

fn values(execution: &Execution) -> usize {
    runs(execution).map(Run::value_count).sum()
}

/// The length of each header for a call inside one execution of each of `policies`, with every register in use.
pub fn usual_len(policies: impl IntoIterator<Item = PolicyRef>) -> (usize, usize) {
    let (mut state, mut store) = (State::default(), 0);
    for policy in policies {
        store += policy.get().size().registers * STORED_LEN
            + usize::from(policy.get().keeps_numbers()) * NUMBER_LEN;
        state.counted = Some(policy.name_hash());
        let witness = Some(Witness { label: 0, slots: Slots(1), cells: 0 });
        state.executions.push(Execution { witness, ..Execution::start(policy, Keys::public().sealing) });
    }
    (sealed_len(&state, Recipient::Callee), text_len(store))
}

/// A warning if the executions that can be under way at one request may not fit in `max_state`, or through nginx.
pub fn warning(rules: &std::sync::Arc<Rules>, max_state: usize) -> Option<String> {
    // A request is inside the executions that see it. Others may be around it too, but no policy says so.
    let len_at = |places: &[usize]| {
        let (state, store) = usual_len(places.iter().filter_map(|&place| rules.policy(place)));
        state + store
    };
    let apis = rules.program.apis().iter().map(|(api, _)| Some(api)).chain([None]);
    let (len, api) =
        apis.map(|api| (len_at(rules.program.watching(api)), api)).max_by_key(|&(len, _)| len)?;
    let (count, api) = (rules.program.watching(api).len(), rules.program.apis().name_of(api));
    let limit = match len {
        _ if len > max_state => format!("--max-state ({max_state} bytes), past which requests are refused"),
        _ if len > NGINX_HEAD => "the 4 KiB that nginx takes in the head of a response by default".to_owned(),
        _ => return None,
    };
    Some(format!(
        "{count} policies see `{api}`, and their state can take {len} bytes of headers: that is more than {limit}"
    ))
}
