//! What the word `match` can take out of a text.
//!
//! The answer errs on one side only: it may admit a value that the pattern never gives, but never leaves one out.

use regex_syntax::ParserBuilder;
use regex_syntax::hir::{Capture, Hir, HirKind, Repetition};

/// A regular expression for every value of a group of `pattern`, or of its whole match if it has no group.
pub(super) fn outcomes(pattern: &str) -> Option<String> {
    let whole = ParserBuilder::new().utf8(false).build().parse(pattern).ok()?;
    let mut groups = Vec::new();
    add_outer_groups(&whole, &mut groups);
    let taken = if groups.is_empty() { out_of_context(&whole) } else { Hir::alternation(groups) };
    Some(format!("^(?:{taken})$"))
}

/// A group inside another is never the first one that has matched.
fn add_outer_groups(part: &Hir, groups: &mut Vec<Hir>) {
    if let HirKind::Capture(group) = part.kind() {
        groups.push(out_of_context(&group.sub));
        return;
    }
    for inner in part.kind().subs() {
        add_outer_groups(inner, groups);
    }
}

/// Without anchors and edges of words, which depend on the text around the value.
fn out_of_context(part: &Hir) -> Hir {
    match part.kind() {
        HirKind::Look(_) => Hir::empty(),
        HirKind::Capture(group) => out_of_context(&group.sub),
        HirKind::Repetition(repeated) => {
            // Written out without a group, `(a+)?` would read as the lazy `a+?`.
            let group = Capture { index: 1, name: None, sub: Box::new(out_of_context(&repeated.sub)) };
            let Repetition { min, max, greedy, .. } = *repeated;
            Hir::repetition(Repetition { min, max, greedy, sub: Box::new(Hir::capture(group)) })
        }
        HirKind::Concat(parts) => Hir::concat(parts.iter().map(out_of_context).collect()),
        HirKind::Alternation(parts) => Hir::alternation(parts.iter().map(out_of_context).collect()),
        HirKind::Empty | HirKind::Literal(_) | HirKind::Class(_) => part.clone(),
    }
}
