//! `safenom diff` against brute force: random policies with one random edit each, and many random call trees.
//!
//! `DIFF_SEEDS=2000 cargo test --test it diff_random -- --nocapture` tries more of them, and counts the verdicts.

#[allow(dead_code, reason = "only its policies are needed here")]
#[path = "../../policy-lang/tests/it/generate.rs"]
pub mod generate;
#[allow(dead_code, reason = "only its syntax tree is needed here")]
#[path = "../../policy-lang/tests/it/naive.rs"]
pub mod naive;

use std::collections::BTreeMap;

use fastrand::Rng;
use policy_lang::{Content, Event, Judge, List, Program, Side};

use self::generate::Dialect;
use crate::support::process::Folder;

const TREES: usize = 40;
const EDITS: [(&str, &str); 20] = [
    ("new ", "let "),
    (" = ", " != "),
    (" != ", " = "),
    (")*", ")+"),
    (")+", ")*"),
    ("{0,1}", "{0,2}"),
    ("{1,2}", "{1,3}"),
    ("all ", "some "),
    ("some ", "no "),
    (" < ", " <= "),
    (" >= ", " > "),
    (" 2", " \"2\""),
    (" 1", " 2"),
    ("f ", "g "),
    ("g ", "f "),
    (" in ", " not in "),
    (" or ", ", "),
    (" = any", " = \"k\""),
    ("policy p", "policy p abortable"),
    ("policy p", "policy p strict"),
];

/// Two versions that both compile.
fn versions(rng: &mut Rng, dialect: Dialect) -> Option<[(String, Program); 2]> {
    let fields = r#"{ call f = header "f" call g = header "g" ret f = header "f" ret g = header "g"
        call l = each json "l" ret l = each json "l" }"#;
    let apis = naive::APIS.map(|api| format!("api {api} = GET \"/{api}\" {fields}\n")).concat();
    let options = ["", "", "over all", "abortable"][rng.usize(..4)];
    let old = format!("policy p {options} {{ {} }}", generate::policy(rng, dialect));
    let places = EDITS.iter().flat_map(|edit| old.match_indices(edit.0).map(move |(at, _)| (at, edit)));
    let (at, (from, to)) = rng.choice(Vec::from_iter(places))?;
    let new = format!("{}{to}{}", &old[..at], &old[at + from.len()..]);
    let compiled =
        |policy: String| Some((apis.clone() + &policy, Program::from_text(&(apis.clone() + &policy)).ok()?));
    Some([compiled(old)?, compiled(new)?])
}

fn event(rng: &mut Rng, dialect: Dialect, program: &Program, side: Side, api: usize) -> Event {
    let content = |value: Option<&'static str>| value.map_or(Content::Absent, Content::from_json);
    let (values, elements) = dialect.values(rng);
    let mut fields = match side {
        Side::Call => Vec::new(),
        Side::Ret => vec![Content::Absent, content(Some(if rng.u8(..6) > 0 { "true" } else { "false" }))],
    };
    fields.extend(values.map(content));
    fields.push(elements.map_or(Content::Absent, |elements| {
        let mut list = List::default();
        for element in elements {
            list.add(&content(element));
        }
        list.into()
    }));
    if dialect == Dialect::Everything && rng.u8(..10) == 0 {
        let place = fields.len() - rng.usize(1..=3);
        fields[place] = Content::Unreadable;
    }
    Event::new(side, program.apis().named(naive::APIS[api]).ok(), fields).unwrap()
}

/// A call tree that at least one version mostly follows, and which versions refuse it.
fn tree(rng: &mut Rng, dialect: Dialect, programs: [&Program; 2]) -> (Vec<Event>, [bool; 2]) {
    let (mut judges, mut refused) = (programs.map(Judge::new), [false; 2]);
    let (mut events, mut open) = (Vec::new(), Vec::new());
    while (events.is_empty() || !open.is_empty()) && refused != [true; 2] {
        for attempts_left in (0..20).rev() {
            let (side, api) = match open.last() {
                None if rng.u8(..8) > 0 => (Side::Call, 0),
                Some(&api) if events.len() > 10 || rng.bool() => (Side::Ret, api),
                _ => (Side::Call, rng.usize(..naive::APIS.len())),
            };
            let (event, mut next) = (event(rng, dialect, programs[0], side, api), judges.clone());
            let now = [0, 1].map(|version| refused[version] || !next[version].push(&event).is_empty());
            if now != [true; 2] || attempts_left == 0 {
                (judges, refused) = (next, now);
                events.push(event);
                match side {
                    Side::Call => open.push(api),
                    Side::Ret => open.truncate(open.len() - 1),
                }
                break;
            }
        }
    }
    (events, refused)
}

fn check(dialect: Dialect) {
    let seeds = std::env::var("DIFF_SEEDS").map_or(30, |count| count.parse().unwrap());
    let (folder, mut verdicts, mut differences) = (Folder::with_policy(""), BTreeMap::new(), 0);
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let Some([(old_text, old), (new_text, new)]) = versions(&mut rng, dialect) else { continue };
        folder.write("old.snom", &old_text);
        folder.write("new.snom", &new_text);
        let steps = std::env::var("DIFF_STEPS").unwrap_or("2000".into());
        let told = folder.safenom(&format!("diff old.snom new.snom --format json --max-steps {steps}"));
        let entry = &told.json_lines()[0]["policies"][0];
        let (verdict, context) =
            (entry["verdict"].as_str().unwrap(), format!("seed {seed}\n{old_text}\n{new_text}\n{entry}"));
        assert!(!entry["doubts"].to_string().contains("when it was judged"), "{context}");
        *verdicts.entry(verdict.to_owned()).or_insert(0) += 1;

        for (events, refused) in (0..TREES).map(|_| tree(&mut rng, dialect, [&old, &new])) {
            let (version, doubt) = match refused {
                [true, false] => ("old", "now passes"),
                [false, true] => ("new", "now refuses"),
                _ => continue,
            };
            differences += 1;
            let example = entry["examples"].as_array().unwrap().iter().find(|it| it["refused_by"] == version);
            assert!(
                example.is_some() || entry["doubts"].to_string().contains(doubt),
                "{context}\n{events:?}"
            );
            // Only here are all the values ordinary ones, which is what an example is shortest among.
            if let Some(example) = example.filter(|_| dialect == Dialect::Names) {
                assert!(example["trace"].as_array().unwrap().len() <= events.len(), "{context}\n{events:?}");
            }
        }
    }
    #[allow(clippy::print_stderr, reason = "the manual's figures")]
    {
        eprintln!("{verdicts:?}, and {differences} random trees that tell two versions apart");
    }
    let decided =
        ["same", "stricter", "looser", "neither"].map(|verdict| verdicts.get(verdict).unwrap_or(&0));
    assert!(differences > 50 && decided.into_iter().sum::<u32>() > 8, "{verdicts:?} {differences}");
}

#[test]
fn no_random_tree_contradicts_a_verdict_on_names() {
    check(Dialect::Names);
}

#[test]
fn no_random_tree_contradicts_a_verdict_on_lists_sets_and_numbers() {
    check(Dialect::Everything);
}
