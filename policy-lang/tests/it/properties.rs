//! Random policies and traces, from fixed seeds.

use fastrand::Rng;
use policy_lang::{Judge, Program, Reason, Source, Value};

use crate::naive::{APIS, Condition, Event, Matcher, Operand, Pattern};

const POLICIES: u64 = 1500;
const TRACES: usize = 12;
const CONSTANT: &str = "k";
const VALUES: [&str; 4] = [CONSTANT, "a", "b", "c"];

struct Case {
    text: String,
    program: Program,
    matcher: Matcher,
    rng: Rng,
}

fn event(rng: &mut Rng, label: (bool, usize), names: &[&'static str]) -> Pattern {
    let mut conditions = Vec::new();
    for field in 0..2 {
        let operand = match (rng.u8(..10), rng.choice(names)) {
            (0, _) => Operand::Any,
            (1, _) => Operand::Constant(CONSTANT),
            (2..6, Some(name)) => Operand::Name(name),
            _ => continue,
        };
        conditions.push(Condition::Field { field, negated: rng.u8(..8) == 0, operand });
    }
    conditions.extend((!label.0 && rng.u8(..8) == 0).then(|| Condition::Ok(rng.bool())));
    Pattern::Event(label, conditions)
}

fn call(rng: &mut Rng, api: usize, inner: Pattern, names: &[&'static str]) -> Pattern {
    let rest = Pattern::Sequence(Box::new(inner), Box::new(event(rng, (false, api), names)));
    Pattern::Sequence(Box::new(event(rng, (true, api), names)), Box::new(rest))
}

fn scope(
    rng: &mut Rng,
    names: &[&'static str],
    body: impl FnOnce(&mut Rng, &[&'static str]) -> Pattern,
) -> Pattern {
    let name = ["x", "y", "z"][rng.usize(..3)];
    Pattern::Scope { name, fresh: rng.u8(..4) > 0, body: Box::new(body(rng, &[names, &[name]].concat())) }
}

fn pattern(rng: &mut Rng, depth: u8, names: &[&'static str], may_bind: bool) -> Pattern {
    let part = |rng: &mut Rng, may_bind| Box::new(pattern(rng, depth - 1, names, may_bind));
    let api = rng.usize(..3);
    match rng.u8(..if depth == 0 { 8 } else { 24 }) {
        0 => [Pattern::Any, Pattern::Unnamed, Pattern::Nothing][rng.usize(..3)].clone(),
        1 => Pattern::Except(vec![(false, 0), (true, api)]),
        2..8 => call(rng, api, Pattern::Nothing, names),
        8..11 => Pattern::Sequence(part(rng, may_bind), part(rng, may_bind)),
        11..13 => Pattern::Choice(part(rng, may_bind), part(rng, may_bind)),
        13 => Pattern::Both(part(rng, false), part(rng, false)),
        14..18 => {
            let (least, most) = [(0, None), (1, None), (0, Some(1)), (1, Some(2))][rng.usize(..4)];
            Pattern::Repeat(part(rng, may_bind), least, most)
        }
        18..22 if may_bind => scope(rng, names, |rng, names| pattern(rng, depth - 1, names, true)),
        _ => {
            let inner = *part(rng, may_bind);
            call(rng, api, inner, names)
        }
    }
}

/// The random policies that compile.
fn cases() -> impl Iterator<Item = Case> {
    let fields = r#"{ call f = header "f" call g = header "g" ret f = header "f" ret g = header "g" }"#;
    let apis = APIS.map(|api| format!("api {api} = GET \"/{api}\" {fields}\n")).concat();
    (0..POLICIES).filter_map(move |seed| {
        let mut rng = Rng::with_seed(seed);
        let whole = scope(&mut rng, &[], |rng, names| {
            let inner = pattern(rng, 3, names, true);
            call(rng, 0, inner, names)
        });
        let (over_all, abortable) = (rng.bool(), rng.u8(..4) == 0);
        let options =
            [if over_all { "over all" } else { "" }, if abortable { "abortable" } else { "" }].join(" ");
        let text = format!("{apis}policy p {options} {{ {whole} }}");
        Some(Case {
            program: Program::from_text(&text).ok()?,
            matcher: Matcher::new(&whole, over_all, abortable),
            text,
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
                let values = [(); 2]
                    .map(|()| VALUES.get(self.rng.usize(..=VALUES.len())).map(|value| value.to_string()));
                let (event, mut next) =
                    (Event { label, ok: label.0 || self.rng.u8(..6) > 0, values }, matcher.clone());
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

    fn verdict(&self, events: &[Event], rename: impl Fn(&str) -> String) -> Vec<(usize, Reason)> {
        let mut judge = Judge::new(&self.program);
        let findings = events.iter().map(|event| {
            let api = self.program.apis().named(APIS[event.label.1]).ok();
            let values = event
                .values
                .iter()
                .map(|value| value.as_deref().map_or(Value::Absent, |value| Value::owned(rename(value))));
            judge.push(&match event.label.0 {
                true => policy_lang::Event::call(api, values.collect()),
                false => policy_lang::Event::ret(
                    api,
                    [Value::Absent, Value::owned(event.ok.to_string())].into_iter().chain(values).collect(),
                )
                .unwrap(),
            })
        });
        findings
            .enumerate()
            .filter_map(|(index, found)| Some((index, found.first()?.fault?.reason)))
            .collect()
    }
}

#[test]
fn the_machines_agree_with_the_naive_matcher() {
    let (mut conforming, mut reasons) = (0, Vec::new());
    for mut case in cases() {
        for _ in 0..TRACES {
            let (events, expected) = case.trace();
            let found = case.verdict(&events, str::to_owned);
            assert_eq!(
                Vec::from_iter(found.iter().map(|found| found.0)),
                Vec::from_iter(expected),
                "{}\n{events:#?}",
                case.text
            );
            conforming += usize::from(found.is_empty());
            reasons.extend(found.iter().map(|found| found.1));
        }
    }
    assert!(conforming > 2000, "only {conforming} traces conform");
    for reason in &Reason::ALL[..8] {
        assert!(*reason == Reason::UnreadableValue || reasons.contains(reason), "no trace ends in {reason}");
    }
}

#[test]
fn renaming_values_one_to_one_keeps_the_verdict() {
    let mut changed_by_merging = 0;
    for mut case in cases().take(300) {
        for _ in 0..TRACES {
            let (events, _) = case.trace();
            let mut others = ["a", "b", "c", "", "é", "42"];
            case.rng.shuffle(&mut others);
            let rename = |value: &str| {
                VALUES[1..]
                    .iter()
                    .position(|old| *old == value)
                    .map_or(value, |place| others[place])
                    .to_owned()
            };
            let verdict = case.verdict(&events, str::to_owned);
            assert_eq!(case.verdict(&events, rename), verdict, "{}\n{events:#?}", case.text);
            changed_by_merging +=
                usize::from(case.verdict(&events, |value| value.replace('b', "a")) != verdict);
        }
    }
    assert!(changed_by_merging > 20, "the traces hardly depend on which values are equal");
}

#[test]
fn formatting_is_stable_and_keeps_comments_and_fingerprints() {
    for mut case in cases().take(300) {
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
    for mut case in cases().take(400) {
        let mut chars: Vec<char> = case.text.chars().collect();
        for _ in 0..case.rng.usize(1..4) {
            let at = case.rng.usize(..chars.len());
            chars[at] = case.rng.choice("(){}\"\\!|&*,=#é“\0 x9-".chars().collect::<Vec<_>>()).unwrap();
        }
        if let Err(errors) = Program::from_text(&String::from_iter(chars)) {
            assert!(errors.to_string().contains("--> policy.snom:"), "{errors}");
            refused += 1;
        }
    }
    assert!(refused > 200);
}
