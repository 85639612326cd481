//! Splits pasted `curl` commands into words, as a shell would, without running or expanding anything.
//!
//! Browsers write `$'…'` when a value has a quote or a line break, and on Windows they escape with `^`.

use std::iter::Peekable;
use std::str::Chars;

use anyhow::{Context, bail};

pub type Word = Vec<u8>;

/// The words of each command in `text`. What follows a pipe or a redirection is no part of its command.
pub fn commands(text: &str) -> anyhow::Result<Vec<Vec<Word>>> {
    let text = text.replace("\r\n", "\n");
    let is_for_cmd =
        ["curl ^\"", "curl.exe ^\"", "--url ^\"", "\" ^\n"].iter().any(|mark| text.contains(mark));
    let text = if is_for_cmd { without_carets(&text) } else { text };
    let mut splitter = Splitter { rest: text.chars().peekable(), has_variables: !is_for_cmd };
    let (mut commands, mut words, mut is_redirected) = (Vec::new(), Vec::new(), false);
    while let Some(&next) = splitter.rest.peek() {
        match next {
            '\n' | ';' | '&' => {
                commands.push(std::mem::take(&mut words));
                is_redirected = false;
            }
            '|' | '>' => is_redirected = true,
            '#' => {
                while splitter.rest.next_if(|&c| c != '\n').is_some() {}
                continue;
            }
            blank if blank.is_whitespace() => {}
            _ => {
                if let (Some(word), false) = (splitter.word()?, is_redirected) {
                    words.push(word);
                }
                continue;
            }
        }
        splitter.rest.next();
        if next == '>' {
            splitter.rest.next_if_eq(&'&');
        }
    }
    commands.push(words);
    commands.retain(|words| !words.is_empty());
    Ok(commands)
}

/// What `cmd.exe` passes on. A `^` keeps the next character as it is, and before a line end it joins the lines.
fn without_carets(text: &str) -> String {
    let (mut plain, mut rest) = (String::new(), text.chars());
    while let Some(c) = rest.next() {
        match c {
            '^' => {
                plain.extend(rest.next().and_then(|next| if next == '\n' { rest.next() } else { Some(next) }))
            }
            other => plain.push(other),
        }
    }
    plain
}

struct Splitter<'t> {
    rest: Peekable<Chars<'t>>,
    /// Whether `$` and a backtick would be expanded.
    has_variables: bool,
}

fn push(word: &mut Word, c: char) {
    word.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes());
}

impl Splitter<'_> {
    /// `None` for what only looked like the start of a word, such as a `\` that joins two lines.
    fn word(&mut self) -> anyhow::Result<Option<Word>> {
        let (mut word, mut is_quoted) = (Word::new(), false);
        while let Some(c) = self.rest.next_if(|&c| !c.is_whitespace() && !";|>".contains(c)) {
            is_quoted |= matches!(c, '\'' | '"' | '$');
            match c {
                '\'' => self.single_quoted(&mut word)?,
                '"' => self.double_quoted(&mut word)?,
                '$' if self.rest.next_if_eq(&'\'').is_some() => self.dollar_quoted(&mut word)?,
                '\\' => match self.rest.next() {
                    Some('\n') | None => {}
                    // Editors leave blanks at the ends of lines.
                    Some(' ') if word.is_empty() => {
                        while self.rest.next_if_eq(&' ').is_some() {}
                        self.rest.next_if_eq(&'\n');
                    }
                    Some(escaped) => push(&mut word, escaped),
                },
                other => self.plain(other, &mut word)?,
            }
        }
        let names_stream = self.rest.peek() == Some(&'>') && matches!(word[..], [b'1' | b'2']);
        Ok((!names_stream && (is_quoted || !word.is_empty())).then_some(word))
    }

    fn plain(&mut self, c: char, word: &mut Word) -> anyhow::Result<()> {
        let begins_name = |next: &char| next.is_ascii_alphabetic() || "_{(".contains(*next);
        if self.has_variables && (c == '`' || (c == '$' && self.rest.peek().is_some_and(begins_name))) {
            let name: String =
                self.rest.by_ref().take_while(|c| c.is_ascii_graphic() && *c != '"').take(40).collect();
            bail!("a shell would expand `{c}{name}`: put its value in, or let your shell pass the arguments");
        }
        push(word, c);
        Ok(())
    }

    fn next_inside(&mut self, quote: &str) -> anyhow::Result<char> {
        self.rest.next().with_context(|| format!("a `{quote}` is never closed"))
    }

    fn single_quoted(&mut self, word: &mut Word) -> anyhow::Result<()> {
        loop {
            match self.next_inside("'")? {
                '\'' => return Ok(()),
                other => push(word, other),
            }
        }
    }

    fn double_quoted(&mut self, word: &mut Word) -> anyhow::Result<()> {
        loop {
            match self.next_inside("\"")? {
                '"' => return Ok(()),
                '\\' => match self.rest.next_if(|&next| "\"\\$`\n".contains(next)) {
                    Some('\n') => {}
                    escaped => push(word, escaped.unwrap_or('\\')),
                },
                other => self.plain(other, word)?,
            }
        }
    }

    fn dollar_quoted(&mut self, word: &mut Word) -> anyhow::Result<()> {
        loop {
            match self.next_inside("$'")? {
                '\'' => return Ok(()),
                '\\' if self.rest.peek().is_some_and(|next| next.is_digit(8)) => {
                    word.push(self.number(8, 3) as u8)
                }
                '\\' => match self.next_inside("$'")? {
                    'x' => word.push(self.number(16, 2) as u8),
                    'u' => {
                        push(word, char::from_u32(self.number(16, 4)).unwrap_or(char::REPLACEMENT_CHARACTER))
                    }
                    'U' => {
                        push(word, char::from_u32(self.number(16, 8)).unwrap_or(char::REPLACEMENT_CHARACTER))
                    }
                    'a' => word.push(0x07),
                    'b' => word.push(0x08),
                    'e' => word.push(0x1B),
                    'f' => word.push(0x0C),
                    'n' => word.push(b'\n'),
                    'r' => word.push(b'\r'),
                    't' => word.push(b'\t'),
                    'v' => word.push(0x0B),
                    itself @ ('\\' | '\'' | '"' | '?') => push(word, itself),
                    other => {
                        word.push(b'\\');
                        push(word, other);
                    }
                },
                other => push(word, other),
            }
        }
    }

    fn number(&mut self, radix: u32, most_digits: usize) -> u32 {
        let digits = std::iter::from_fn(|| self.rest.next_if(|c| c.is_digit(radix))?.to_digit(radix));
        digits.take(most_digits).fold(0, |sum, digit| sum * radix + digit)
    }
}
