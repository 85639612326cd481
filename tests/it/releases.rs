//! What users stored with a release, and what its sidecars send, works with this one.

use std::path::PathBuf;

use serde_json::Value;

use crate::support::process::{Finished, Folder, TOOL, repository};

fn releases() -> Vec<PathBuf> {
    let all: Vec<PathBuf> =
        std::fs::read_dir(repository("tests/releases")).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!all.is_empty());
    all
}

/// Each key that was printed then is printed now, with the same value.
fn holds(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, then)| now.get(key).is_some_and(|now| holds(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| holds(now, then))
        }
        _ => now == then,
    }
}

/// The sealed states are opened in `src/wire/seal/tests.rs`, since on the wire they have expired.
#[test]
fn policies_keep_their_fingerprints_and_recordings_their_verdicts() {
    for release in releases() {
        for (args, file) in [
            ("check policy.snom", "check.json"),
            ("replay --policy policy.snom recording.jsonl", "replay.jsonl"),
        ] {
            let now = Finished::of(
                Folder::with_policy("").command(TOOL, &format!("{args} --format json")).current_dir(&release),
            );
            let then = std::fs::read_to_string(release.join(file))
                .unwrap()
                .lines()
                .map(|line| serde_json::from_str::<Value>(line).unwrap())
                .collect();
            assert!(holds(&now.json_lines().into(), &then), "{}: {now:?}", release.display());
        }
    }
}
