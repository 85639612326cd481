//! Cuts a file into items, and reads their heads and the declarations of APIs.

use policy_lang::Side;

use super::{Item, ItemKind, Link, LinkKind, Outline, Symbol, Token, extent, text_at};

/// After these, a word is a name even if it is spelled like the start of an item.
const BEFORE_NAMES: [&str; 9] = ["api", "policy", "issuer", "violates", "over", "strict", "call", "by", ","];

impl Outline {
    pub(super) fn read_items(&mut self, tokens: &[Token]) {
        let mut starts: Vec<(usize, ItemKind)> = Vec::new();
        let mut depth = 0usize;
        let mut is_name_next = false;
        for (index, token) in tokens.iter().enumerate() {
            let is_name = is_name_next;
            is_name_next = !is_name && BEFORE_NAMES.contains(&token.text);
            let is_top = (depth == 0 && !is_name) || self.restarts(&tokens[index..]);
            if let Some(kind) = kind_of(token.text).filter(|_| is_top) {
                starts.push((index, kind));
                (depth, is_name_next) = (0, BEFORE_NAMES.contains(&token.text));
            }
            match token.text {
                "{" | "(" | "[" => depth += 1,
                "}" | ")" | "]" => depth = depth.saturating_sub(1),
                _ => {}
            }
        }
        for (place, &(start, kind)) in starts.iter().enumerate() {
            let end = starts.get(place + 1).map_or(tokens.len(), |(next, _)| *next);
            self.read_item(kind, &tokens[start..end]);
        }
    }

    /// Whether an item begins here for sure, though the one before is not finished.
    fn restarts(&self, tokens: &[Token]) -> bool {
        let [first, second, ..] = tokens else { return false };
        let has_shape = match first.text {
            "api" | "issuer" => second.is_name() && text_at(tokens, 2) == "=",
            "policy" => second.is_name() && !matches!(second.text, "in" | "into" | "not" | "or"),
            "test" | "import" => second.text.starts_with('"'),
            _ => false,
        };
        has_shape && self.text[..first.start].trim_end_matches([' ', '\t']).ends_with(['\n', '\r'])
    }

    fn read_item(&mut self, kind: ItemKind, tokens: &[Token]) {
        let Some(&title) = tokens.get(1) else { return };
        self.items.push(Item { kind, range: extent(tokens), title: title.range() });
        let (head, block) =
            tokens.split_at(tokens.iter().position(|it| it.text == "{").unwrap_or(tokens.len()));
        let name = title.text.to_owned();
        match kind {
            ItemKind::Import => self.link(title, LinkKind::Import),
            ItemKind::Test => {
                if let Some(&policy) = head.get(3).filter(|it| it.is_name() && text_at(head, 2) == "violates")
                {
                    self.mention(policy, Symbol::Policy(policy.text.to_owned()));
                }
                self.read_pattern(block);
            }
            _ if !title.is_name() => {}
            ItemKind::Issuer => self.declare(title, Symbol::Issuer(name), extent(head)),
            ItemKind::Policy => {
                self.declare(title, Symbol::Policy(name), extent(head));
                self.read_options(&head[2..]);
                self.read_pattern(block);
            }
            ItemKind::Api => {
                self.declare(title, Symbol::Api(name), extent(head));
                self.read_api(title.text, &head[2..], block);
            }
        }
    }

    fn read_options(&mut self, tokens: &[Token]) {
        let mut index = 0;
        while let Some(&token) = tokens.get(index) {
            let is_option = matches!(token.text, "when" | "over" | "all" | "abortable" | "strict" | "log");
            if token.side().is_some() {
                index += self.read_event(&tokens[index..]);
                continue;
            } else if token.is_name()
                && !is_option
                && index > 0
                && matches!(tokens[index - 1].text, "over" | "strict" | ",")
            {
                self.mention(token, Symbol::Api(token.text.to_owned()));
            }
            index += 1;
        }
    }

    fn read_api(&mut self, api: &str, routes: &[Token], block: &[Token]) {
        let mut method = String::new();
        for pair in routes.windows(2).filter(|pair| pair[0].text == "grpc") {
            self.link(pair[1], LinkKind::GrpcMethod);
            method = pair[1].string().unwrap_or_default().trim_start_matches('/').to_owned();
        }
        self.read_source(routes, &method, Side::Call);
        for field in block.chunk_by(|_, next| next.side().is_none() && next.text != "}") {
            let [first, name, source @ ..] = field else { continue };
            let Some(side) = first.side().filter(|_| name.is_name()) else { continue };
            self.declare(
                *name,
                Symbol::Field { api: api.to_owned(), side, name: name.text.to_owned() },
                extent(field),
            );
            self.read_source(source, &method, side);
        }
    }

    fn read_source(&mut self, tokens: &[Token], method: &str, side: Side) {
        for pair in tokens.windows(2) {
            match pair[0].text {
                "proto" => self.link(pair[1], LinkKind::ProtoPath { method: method.to_owned(), side }),
                "by" if pair[1].is_name() => self.mention(pair[1], Symbol::Issuer(pair[1].text.to_owned())),
                _ => {}
            }
        }
    }

    fn link(&mut self, token: Token, kind: LinkKind) {
        if let Some(text) = token.string() {
            self.links.push(Link { range: token.range(), text, kind });
        }
    }
}

fn kind_of(word: &str) -> Option<ItemKind> {
    match word {
        "api" => Some(ItemKind::Api),
        "policy" => Some(ItemKind::Policy),
        "test" => Some(ItemKind::Test),
        "import" => Some(ItemKind::Import),
        "issuer" => Some(ItemKind::Issuer),
        _ => None,
    }
}
