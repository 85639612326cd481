//! What each word of a policy file refers to, found without the compiler.
//!
//! An editor needs that for text that is half typed, and the compiler's parser gives up at the first mistake. This
//! reader takes the compiler's tokens, and passes over whatever it does not understand. It never reports an error.

mod items;
mod patterns;

use std::ops::Range;

use policy_lang::Side;
use policy_lang::inspect::token_ranges;

/// Something that has a name.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Symbol {
    Api(String),
    Field {
        api: String,
        side: Side,
        name: String,
    },
    Policy(String),
    Issuer(String),
    /// A name or a set, by its place among the [`Outline::binders`] of its file. `None` when no scope opens it.
    Name(Option<usize>),
}

/// One place where a symbol is written.
pub struct Mention {
    pub range: Range<usize>,
    pub symbol: Symbol,
    /// If this is where the symbol is declared: the declaration, without its block.
    pub declaration: Option<Range<usize>>,
}

/// A name after `new`, `let` or `set`.
pub struct Binder {
    pub name: String,
    pub keyword: String,
    pub scope: Range<usize>,
}

/// A string that leads to another file.
pub struct Link {
    /// With its quotes.
    pub range: Range<usize>,
    pub text: String,
    pub kind: LinkKind,
}

#[derive(PartialEq, Eq)]
pub enum LinkKind {
    Import,
    GrpcMethod,
    ProtoPath { method: String, side: Side },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ItemKind {
    Api,
    Policy,
    Test,
    Import,
    Issuer,
}

pub struct Item {
    pub kind: ItemKind,
    pub range: Range<usize>,
    /// Its name, or its string.
    pub title: Range<usize>,
}

#[derive(Default)]
pub struct Outline {
    pub text: String,
    /// Comments too. A word is apart from the `(` after it.
    pub tokens: Vec<Range<usize>>,
    pub items: Vec<Item>,
    /// In the order of the text.
    pub mentions: Vec<Mention>,
    pub binders: Vec<Binder>,
    pub links: Vec<Link>,
}

#[derive(Clone, Copy)]
struct Token<'t> {
    text: &'t str,
    start: usize,
    /// It is a word with a `(` right after it.
    opens_conditions: bool,
}

impl Token<'_> {
    fn range(self) -> Range<usize> {
        self.start..self.start + self.text.len()
    }

    fn is_word(self) -> bool {
        self.text.starts_with(|c: char| c.is_ascii_alphabetic() || c == '_')
    }

    /// A word that is not reserved.
    fn is_name(self) -> bool {
        self.is_word()
            && !matches!(self.text, "call" | "ret" | "new" | "let" | "any" | "_" | "true" | "false")
    }

    fn string(self) -> Option<String> {
        serde_json::from_str(self.text).ok()
    }

    fn side(self) -> Option<Side> {
        match self.text {
            "call" => Some(Side::Call),
            "ret" => Some(Side::Ret),
            _ => None,
        }
    }
}

/// The text of the token at `index`, which is empty past the end.
fn text_at<'t>(tokens: &[Token<'t>], index: usize) -> &'t str {
    tokens.get(index).map_or("", |token| token.text)
}

fn extent(tokens: &[Token]) -> Range<usize> {
    tokens.first().map_or(0, |first| first.start)..tokens.last().map_or(0, |last| last.range().end)
}

impl Outline {
    pub fn of(text: &str) -> Outline {
        let mut tokens = Vec::new();
        for range in token_ranges(text) {
            let (whole, start) = (&text[range.clone()], range.start);
            match whole.strip_suffix('(').filter(|word| !word.is_empty() && !word.starts_with('#')) {
                Some(word) => tokens.extend([
                    Token { text: word, start, opens_conditions: true },
                    Token { text: "(", start: range.end - 1, opens_conditions: false },
                ]),
                None => tokens.push(Token { text: whole, start, opens_conditions: false }),
            }
        }
        let ranges = tokens.iter().map(|token| token.range()).collect();
        let mut outline = Outline { text: text.to_owned(), tokens: ranges, ..Outline::default() };
        tokens.retain(|token| !token.text.starts_with('#'));
        outline.read_items(&tokens);
        outline
    }

    /// A cursor right after a word is still on it.
    pub fn mention_at(&self, offset: usize) -> Option<&Mention> {
        self.mentions.iter().find(|mention| mention.range.start <= offset && offset <= mention.range.end)
    }

    pub fn link_at(&self, offset: usize) -> Option<&Link> {
        self.links.iter().find(|link| link.range.contains(&offset))
    }

    pub fn definitions(&self) -> impl Iterator<Item = &Mention> {
        self.mentions.iter().filter(|mention| mention.declaration.is_some())
    }

    pub fn definition(&self, symbol: &Symbol) -> Option<&Mention> {
        self.definitions().find(|mention| mention.symbol == *symbol)
    }

    /// The declaration of `symbol` on one line, without its block and its comments.
    pub fn declaration(&self, symbol: &Symbol) -> Option<String> {
        Some(self.on_one_line(self.definition(symbol)?.declaration.as_ref()?))
    }

    pub fn on_one_line(&self, range: &Range<usize>) -> String {
        let first = self.tokens.partition_point(|token| token.start < range.start);
        let (mut line, mut end) = (String::new(), range.start);
        for token in self.tokens[first..].iter().take_while(|token| token.end <= range.end) {
            let text = &self.text[token.clone()];
            if !text.starts_with('#') {
                line += if token.start > end { " " } else { "" };
                line += text;
                end = token.end;
            }
        }
        line
    }

    fn mention(&mut self, token: Token, symbol: Symbol) {
        self.mentions.push(Mention { range: token.range(), symbol, declaration: None });
    }

    fn declare(&mut self, token: Token, symbol: Symbol, declaration: Range<usize>) {
        self.mentions.push(Mention { range: token.range(), symbol, declaration: Some(declaration) });
    }
}
