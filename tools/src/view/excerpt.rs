//! The lines of a policy's file that the page shows.

use std::ops::RangeInclusive;

use policy_lang::{Policy, limits};
use serde::Serialize;

use super::shortened;

const MAX_LINES: usize = 300;
const MAX_LINE_LENGTH: usize = 400;
/// Lines on each side of the one that a violation blames.
const CONTEXT: usize = 12;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Excerpt {
    first_line: usize,
    lines: Vec<String>,
    /// The policy's lines that are not shown.
    more: usize,
}

impl Excerpt {
    pub fn whole(policy: &Policy) -> Excerpt {
        let extent = extent(policy);
        let wanted = *extent.start()..=extent.start() + MAX_LINES - 1;
        Excerpt::of(policy, &extent, &wanted)
    }

    pub fn around(policy: &Policy, line: usize) -> Excerpt {
        Excerpt::of(policy, &extent(policy), &(line.saturating_sub(CONTEXT)..=line + CONTEXT))
    }

    fn of(policy: &Policy, extent: &RangeInclusive<usize>, wanted: &RangeInclusive<usize>) -> Excerpt {
        let (first_line, last_line) = (*extent.start().max(wanted.start()), *extent.end().min(wanted.end()));
        let text = |line| shortened(&policy.source_line(line).replace('\t', "  "), MAX_LINE_LENGTH);
        let lines = Vec::from_iter((first_line..=last_line).map(text));
        Excerpt { first_line, more: extent.clone().count() - lines.len(), lines }
    }
}

/// From the comment above the policy to its closing brace.
fn extent(policy: &Policy) -> RangeInclusive<usize> {
    let start = policy.location();
    let is_comment = |line: &usize| policy.source_line(*line).trim_start().starts_with('#');
    let first = (1..start.line).rev().take_while(is_comment).last().unwrap_or(start.line);
    let mut braces = Braces::default();
    let mut lines = (start.line..).take(limits::FILE_BYTES);
    let last = lines.find(|&line| {
        let before_policy = if line == start.line { start.column - 1 } else { 0 };
        braces.close_in(policy.source_line(line).chars().skip(before_policy))
    });
    first..=last.unwrap_or(start.line)
}

/// Counts the open braces, leaving out those in strings and comments.
#[derive(Default)]
struct Braces {
    open: usize,
}

impl Braces {
    /// Whether the outermost brace closes in `line`.
    fn close_in(&mut self, mut line: impl Iterator<Item = char>) -> bool {
        let mut in_string = false;
        while let Some(character) = line.next() {
            match character {
                '"' => in_string = !in_string,
                '\\' if in_string => _ = line.next(),
                _ if in_string => {}
                '#' => break,
                '{' => self.open += 1,
                '}' if self.open <= 1 => return true,
                '}' => self.open -= 1,
                _ => {}
            }
        }
        false
    }
}
