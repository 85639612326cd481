//! Random policies and traces, from fixed seeds.

use fastrand::Rng;
use policy_lang::{Content, Judge, Program, Reason, Run, Scalar, Side, Slots, Source, Tally};

use crate::generate::{Dialect, policy, two_branches};
use crate::naive::{APIS, Event, Matcher, Pattern, Value};

const POLICIES: u64 = 1500;
const TRACES: usize = 12;

struct Case {
    text: String,
    program: Program,
    matcher: Matcher,
    dialect: Dialect,
    rng: Rng,
}

/// The random policies that compile.
fn cases(dialect: Dialect) -> impl Iterator<Item = Case> {
    cases_by(dialect, policy, |text| Program::from_text(text).ok())
}

fn cases_by(
    dialect: Dialect,
    policy: fn(&mut Rng, Dialect) -> Pattern,
    compile: impl Fn(&str) -> Option<Program>,
) -> impl Iterator<Item = Case> {
    let fields = r#"{ call f = header "f" call g = header "g" ret f = header "f" ret g = header "g"
        call l = stream json "l" ret l = stream json "l" }"#;
    let apis = APIS.map(|api| format!("api {api} = GET \"/{api}\" {fields}\n")).concat();
    (0..POLICIES).filter_map(move |seed| {
        let mut rng = Rng::with_seed(seed);
        let whole = policy(&mut rng, dialect);
        let (over_all, abortable) = (rng.bool(), rng.u8(..4) == 0);
        let options =
            [if over_all { "over all" } else { "" }, if abortable { "abortable" } else { "" }].join(" ");
        let text = format!("{apis}policy p {options} {{ {whole} }}");
        Some(Case {
            program: compile(&text)?,
            matcher: Matcher::new(&whole, over_all, abortable),
            text,
            dialect,
            rng,
        })
    })
}

impl Case {
    /// A call tree that mostly follows the policy, and where the naive matcher finds its violation.
    fn trace(&mut self) -> (Vec<Event>, Option<usize>) {
        let (mut events, mut open, mut violation, mut matcher) =
            (Vec::new(), Vec::new(), None, self.matcher.clone());
        while events.is_empty() || !open.is_empty() {
            let attempts = if violation.is_some() || self.rng.u8(..12) == 0 { 1 } else { 40 };
            let mut chosen = None;
            for _ in 0..attempts {
                let label = match open.last() {
                    None => (true, 0),
                    Some(&api) if events.len() > 14 || self.rng.u8(..3) == 0 => (false, api),
                    Some(_) => (true, self.rng.usize(..APIS.len())),
                };
                let (values, list) = self.dialect.values(&mut self.rng);
                let (event, mut next) =
                    (Event { label, ok: label.0 || self.rng.u8(..6) > 0, values, list }, matcher.clone());
                let fits = next.accepts(&event, !label.0 && open.len() == 1);
                chosen = Some((event, next, fits));
                if fits {
                    break;
                }
            }
            let (event, next, fits) = chosen.unwrap();
            (matcher, violation) = (next, violation.or((!fits).then_some(events.len())));
            if event.label.0 {
                open.push(event.label.1)
            } else {
                open.truncate(open.len() - 1)
            }
            events.push(event);
        }
        (events, violation)
    }

    fn convert(&self, event: &Event, rename: impl Fn(Value) -> Value) -> policy_lang::Event {
        let content =
            |value: &Option<Value>| value.map_or(Content::Absent, |value| Content::from_json(rename(value)));
        let list = event.list.as_ref().map_or(Content::Absent, |list| {
            Content::list(
                list.iter().map(|element| content(element).scalars().next().map(Scalar::into_owned)),
            )
        });
        let (side, built_in) = match event.label.0 {
            true => (Side::Call, Vec::new()),
            false => (
                Side::Ret,
                vec![Content::Absent, Content::from_json(if event.ok { "true" } else { "false" })],
            ),
        };
        let fields = built_in.into_iter().chain(event.values.iter().map(content)).chain([list]).collect();
        policy_lang::Event::new(side, self.program.apis().named(APIS[event.label.1]).ok(), fields).unwrap()
    }

    fn verdict(&self, events: &[Event], rename: impl Fn(Value) -> Value) -> Vec<(usize, Reason)> {
        let mut judge = Judge::new(&self.program);
        let findings = events.iter().map(|event| judge.push(&self.convert(event, &rename)));
        findings
            .enumerate()
            .filter_map(|(index, found)| Some((index, found.first()?.fault?.reason)))
            .collect()
    }

    /// Where the violation is when the run and the event are encoded before each step, and lists come as
    /// streams, as between sidecars. Also whether a message was refused before its stream had ended.
    fn verdict_of_sidecars(&self, events: &[Event]) -> Option<(usize, bool)> {
        let (policy, mut run) = (&self.program.policies()[0], Run::default());
        let digest = |text: &[u8]| *blake3::hash(text).as_bytes().first_chunk().unwrap();
        for (index, event) in events.iter().map(|event| self.convert(event, |value| value)).enumerate() {
            let Some(label) = policy.label(event.side, event.api) else { continue };
            let (mut extras, values) = (Vec::new(), Vec::from_iter(run.values()));
            run.write_extras(&mut extras);
            let restored =
                Run::restore_with_extras(policy, run.position(), values.into_iter(), &extras).unwrap();
            assert_eq!(restored, run);

            let read = |list: &Content<'static>| {
                let read =
                    |place| if place + 1 == event.values.len() { list.clone() } else { event.content(place) };
                policy.examine((label, event.ok), Slots::ALL, read, digest)
            };
            let list = event.content(event.values.len() - 1).into_owned();
            let (mut seen, head) = (read(&list), read(&Content::list([])));
            if let (Some(mut tally), Content::List(elements)) = (Tally::new(policy, &head), &list) {
                for element in elements.iter() {
                    if tally
                        .take(policy, &run.clone().into(), |_| Content::list([element.clone()]), digest)
                        .is_err()
                    {
                        return Some((index, true));
                    }
                }
                seen = head;
                if event.side == Side::Ret {
                    tally.complete(policy, &mut seen);
                }
            }
            extras.clear();
            seen.write_extras(&mut extras);
            assert_eq!(policy_lang::Evidence::with_extras(seen.observation.clone(), &extras).unwrap(), seen);
            let is_last = index + 1 == events.len();
            if if is_last { run.take_last(policy, &seen).is_err() } else { run.take(policy, &seen).is_err() }
            {
                return Some((index, false));
            }
        }
        None
    }
}

/// Returns how many traces conform, and the reasons for which the others do not.
fn compare_with_the_naive_matcher(dialect: Dialect) -> (usize, Vec<Reason>) {
    let (mut conforming, mut reasons) = (0, Vec::new());
    for mut case in cases(dialect) {
        for _ in 0..TRACES {
            let (events, expected) = case.trace();
            let found = case.verdict(&events, |value| value);
            let places = Vec::from_iter(found.iter().map(|found| found.0));
            assert_eq!(places, Vec::from_iter(expected), "{}\n{events:?}", case.text);
            conforming += usize::from(found.is_empty());
            reasons.extend(found.iter().map(|found| found.1));
        }
    }
    (conforming, reasons)
}

#[test]
fn the_machines_agree_with_the_naive_matcher() {
    let (conforming, reasons) = compare_with_the_naive_matcher(Dialect::Names);
    assert!(conforming > 2000, "only {conforming} traces conform");
    for reason in &Reason::ALL[..8] {
        assert!(*reason == Reason::UnreadableValue || reasons.contains(reason), "no trace ends in {reason}");
    }
}

#[test]
fn they_agree_on_lists_sets_numbers_and_always() {
    let (conforming, reasons) = compare_with_the_naive_matcher(Dialect::Everything);
    assert!(conforming > 2000, "only {conforming} traces conform");
    for reason in [Reason::NotInSet, Reason::AlreadyInSet, Reason::OutOfRange, Reason::ForbiddenValue] {
        assert!(reasons.iter().filter(|found| **found == reason).count() > 5, "few traces end in {reason}");
    }
}

#[test]
fn encoding_and_streaming_keep_the_verdict() {
    let mut cut_short = 0;
    for mut case in cases(Dialect::Everything).take(400) {
        for _ in 0..TRACES {
            let (events, expected) = case.trace();
            let found = case.verdict_of_sidecars(&events);
            assert_eq!(found.map(|found| found.0), expected, "{}\n{events:?}", case.text);
            cut_short += usize::from(found.is_some_and(|found| found.1));
        }
    }
    assert!(cut_short > 50, "only {cut_short} streams were refused at a message");
}

#[test]
fn renaming_values_one_to_one_keeps_the_verdict() {
    let mut changed_by_merging = 0;
    for mut case in cases(Dialect::Names).take(300) {
        for _ in 0..TRACES {
            let (events, _) = case.trace();
            let old = [r#""a""#, r#""b""#, r#""c""#];
            let mut others = [old[0], old[1], old[2], r#""""#, r#""é""#, "42"];
            case.rng.shuffle(&mut others);
            let rename =
                |value| old.iter().position(|old| *old == value).map_or(value, |place| others[place]);
            let verdict = case.verdict(&events, |value| value);
            assert_eq!(case.verdict(&events, rename), verdict, "{}\n{events:#?}", case.text);
            let merge = |value| if value == old[1] { old[0] } else { value };
            changed_by_merging += usize::from(case.verdict(&events, merge) != verdict);
        }
    }
    assert!(changed_by_merging > 20, "the traces hardly depend on which values are equal");
}

#[test]
fn formatting_is_stable_and_keeps_comments_and_fingerprints() {
    for mut case in cases(Dialect::Everything).take(300) {
        let gaps = [" ", " ", " ", "   ", "\n", "\r\n\r\n\r\n", "\t", " # note\n"];
        let messy: String =
            case.text.split(' ').flat_map(|word| [word, gaps[case.rng.usize(..gaps.len())]]).collect();
        let tidy = policy_lang::format(&Source::new("p", &messy)).unwrap();
        assert_eq!(policy_lang::format(&Source::new("p", &tidy)).unwrap(), tidy);
        assert_eq!(tidy.matches("# note").count(), messy.matches("# note").count());
        assert_eq!(
            Program::from_text(&tidy).unwrap().policies()[0].fingerprint(),
            case.program.policies()[0].fingerprint()
        );
    }
}

#[test]
fn damaged_text_gets_an_error_and_never_a_panic() {
    let mut refused = 0;
    for mut case in cases(Dialect::Everything).take(400) {
        let mut chars: Vec<char> = case.text.chars().collect();
        for _ in 0..case.rng.usize(1..4) {
            let at = case.rng.usize(..chars.len());
            chars[at] = case.rng.choice("(){}\"\\!|&*,=#é“\0 x9-[]<.".chars().collect::<Vec<_>>()).unwrap();
        }
        if let Err(errors) = Program::from_text(&String::from_iter(chars)) {
            assert!(errors.to_string().contains("--> policy.snom:"), "{errors}");
            refused += 1;
        }
    }
    assert!(refused > 200);
}

/// The ambiguous policies whose first fix has `effect` in its title, each with that fix made, and with the naive
/// matcher for the policy as it was. That needs no policy to be unambiguous.
fn rewritten(
    dialect: Dialect,
    policy: fn(&mut Rng, Dialect) -> Pattern,
    effect: &str,
) -> impl Iterator<Item = Case> {
    cases_by(dialect, policy, move |text| {
        // The naive matcher takes very long over large ambiguous patterns.
        text.split_once("policy p").filter(|(_, own)| own.len() < 260 || effect.contains("same"))?;
        let errors = Program::from_text(text).err()?;
        let fix = errors.0[0].fixes.first().filter(|fix| fix.title.ends_with(effect))?;
        Some(Program::from_text(&fix.apply(text)).unwrap())
    })
}

#[test]
fn a_rewrite_that_claims_the_same_meaning_has_it() {
    let (mut policies, mut conforming) = (0, 0);
    for mut case in rewritten(Dialect::Everything, two_branches, "(same meaning)").take(100) {
        policies += 1;
        for _ in 0..TRACES {
            let (events, expected) = case.trace();
            let found = case.verdict(&events, |value| value).first().map(|found| found.0);
            assert_eq!(found, expected, "{}\n{events:?}", case.text);
            conforming += usize::from(found.is_none());
        }
    }
    assert!(policies == 100 && conforming > 200, "{policies} policies, {conforming} traces conform");
}

#[test]
fn any_other_rewrite_lets_nothing_new_through() {
    let mut refused = 0;
    let both = [Dialect::Names, Dialect::Everything]
        .map(|dialect| rewritten(dialect, policy, "(matches less)").take(30));
    // Under `abortable`, a failure that no longer fits ends the checking, which is not a matter of the pattern.
    for mut case in both.into_iter().flatten().filter(|case| !case.text.contains("abortable")) {
        for _ in 0..TRACES {
            let (events, Some(expected)) = case.trace() else { continue };
            let found = case.verdict(&events, |value| value).first().map(|found| found.0);
            assert!(found.is_some_and(|found| found <= expected), "{}\n{events:?}", case.text);
            refused += 1;
        }
    }
    assert!(refused > 100, "only {refused} traces violate");
}

#[test]
fn every_fix_leaves_a_file_that_parses() {
    let mut fixed = 0;
    for case in cases(Dialect::Everything).take(200).chain(cases(Dialect::Names).take(100)) {
        for fix in
            case.program.warnings().iter().flat_map(|warning| warning.fixes.iter().chain(&warning.on_purpose))
        {
            let text = fix.apply(&case.text);
            assert!(policy_lang::format(&Source::new("p", &text)).is_ok(), "{}\n{text}", fix.title);
            fixed += 1;
        }
    }
    assert!(fixed > 100);
}
