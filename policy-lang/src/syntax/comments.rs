//! Finds what each `# on purpose: CODE` comment covers.
//!
//! At the end of a line, it covers that line. On a line of its own, it covers the next line of code, or the whole
//! item if one begins there.

use super::lexer::{self, Lexeme, Token};
use crate::diagnostic::{OnPurpose, Problem, Report, Warning, closest};
use crate::source::{Source, Span};

pub(super) fn read(file: usize, source: &Source, tokens: &[Lexeme], report: &mut Report) {
    let is_comment = |lexeme: &Lexeme| matches!(lexeme.1, Token::Comment(_));
    let mut comments = tokens.iter().enumerate().filter(|(_, lexeme)| is_comment(lexeme)).peekable();
    if comments.peek().is_none() {
        return;
    }
    let code: Vec<usize> = (0..tokens.len()).filter(|&index| !is_comment(&tokens[index])).collect();
    let items = item_starts(tokens);
    for (index, &(start, comment, end)) in comments {
        let codes = OnPurpose::codes_in(comment.text());
        if codes.is_empty() {
            continue;
        }
        let (_, own_line) = source.line_at(start);
        let ends_line_of_code = index > 0 && tokens[index - 1].0 >= own_line.start;
        let covered = match code.get(code.partition_point(|&other| other < index)) {
            Some(&next) if !ends_line_of_code => {
                let (_, line) = source.line_at(tokens[next].0);
                let item_end = |place: usize| match items.get(place + 1) {
                    Some(&following) => tokens[following - 1].2,
                    None => source.text().len(),
                };
                line.start..items.binary_search(&next).map_or(line.end, item_end).max(line.end)
            }
            _ => own_line,
        };
        for code in codes {
            if let Some(warning) = Warning::with_code(code) {
                report.on_purpose.add(warning, Span::new(file, covered.start, covered.end));
            } else if let Some(near) = closest(code, Warning::ALL.iter().map(|warning| warning.code())) {
                // Anything further off is prose, or a code of a later release.
                let message = format!("no warning has the code `{code}`");
                let problem = Problem::warning(Warning::UnknownCode, Span::new(file, start, end), message);
                report.add(problem.meant(code, near));
            }
        }
    }
}

fn item_starts(tokens: &[Lexeme]) -> Vec<usize> {
    let (mut starts, mut depth) = (Vec::new(), 0usize);
    let mut previous = None;
    for (index, &(_, token, _)) in tokens.iter().enumerate() {
        let is_a_name = matches!(previous, Some(Token::Keyword("policy" | "violates")));
        if depth == 0 && !is_a_name && lexer::starts_item(&tokens[index..]) {
            starts.push(index);
        }
        depth = (depth + usize::from(token.opens())).saturating_sub(usize::from(token.closes()));
        previous = Some(token);
    }
    starts
}
