//! The words, strings and signs of a `.proto` file, for the little that is done before its parser runs.

#[derive(Clone, Copy)]
pub struct Token<'s> {
    pub start: usize,
    /// A string keeps its quotes.
    pub text: &'s str,
}

impl Token<'_> {
    pub fn end(self) -> usize {
        self.start + self.text.len()
    }

    pub fn is_word(self) -> bool {
        self.text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
    }
}

/// Without comments. It never fails: what is malformed is left for the parser to report.
pub fn tokens(source: &str) -> impl Iterator<Item = Token<'_>> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            let rest = source[at..].trim_start();
            let (start, first) = (source.len() - rest.len(), rest.chars().next()?);
            let is_in_word = |c: char| c.is_ascii_alphanumeric() || c == '_';
            let (len, is_comment) = match first {
                '/' if rest.starts_with("//") => (rest.find('\n'), true),
                '/' if rest.starts_with("/*") => (rest[2..].find("*/").map(|end| end + 4), true),
                '"' | '\'' => (string_len(rest, first), false),
                _ if is_in_word(first) => (rest.find(|c| !is_in_word(c)), false),
                _ => (Some(first.len_utf8()), false),
            };
            at = start + len.unwrap_or(rest.len());
            if !is_comment {
                return Some(Token { start, text: &source[start..at] });
            }
        }
    })
}

/// A string that is not closed ends with its line.
fn string_len(text: &str, quote: char) -> Option<usize> {
    let mut inside = text.char_indices().skip(1);
    loop {
        match inside.next()? {
            (at, c) if c == quote || c == '\n' => return Some(at + 1),
            (_, '\\') => drop(inside.next()),
            _ => {}
        }
    }
}

/// The most braces that are open at once.
pub fn depth(source: &str) -> usize {
    let (mut open, mut most) = (0usize, 0);
    for token in tokens(source) {
        match token.text {
            "{" => open += 1,
            "}" => open = open.saturating_sub(1),
            _ => {}
        }
        most = most.max(open);
    }
    most
}
