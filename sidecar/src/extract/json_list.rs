//! Reads `each json` and `keys json`: all that a path with wildcards leads to, in one pass over the text.

use policy_lang::{Content, List, Scalar, limits};
use smallvec::SmallVec;

use super::json::{quote_non_finite, same_but_for_case};
use super::list_path::{Branch, Kind, Lack, ListPath, Node};
use super::scan::{Literal, Malformed, Scanner};

#[derive(PartialEq, Eq)]
enum Stop {
    Malformed,
    TooLarge,
}

impl From<Malformed> for Stop {
    fn from(_: Malformed) -> Stop {
        Stop::Malformed
    }
}

impl ListPath {
    pub fn read(&self, json: &str) -> Content<'static> {
        let read = self.walk(json).or_else(|| self.walk(&quote_non_finite(json)?));
        read.unwrap_or(Content::Unreadable)
    }

    /// `None` when `json` does not parse.
    fn walk(&self, json: &str) -> Option<Content<'static>> {
        let mut walk = Walk {
            path: self,
            scanner: Scanner::new(json),
            found: List::default(),
            last: &[],
            is_absent: false,
        };
        match walk.value(self.start(), 0) {
            Err(Stop::Malformed) => None,
            Err(Stop::TooLarge) => Some(Content::Unreadable),
            Ok(()) if walk.scanner.peek().is_some() => None,
            Ok(()) => {
                let list = Content::from(walk.found);
                Some(if walk.is_absent && !list.is_unreadable() { Content::Absent } else { list })
            }
        }
    }
}

struct Walk<'p, 'j> {
    path: &'p ListPath,
    scanner: Scanner<'j>,
    found: List,
    /// The JSON of the element found last.
    last: &'j [u8],
    is_absent: bool,
}

/// The member that a key of the path has led to.
#[derive(Clone, Copy)]
struct Matched<'j> {
    value: &'j [u8],
    /// Its key, while that has come only in another case.
    misspelled: Option<Literal<'j>>,
}

impl<'j> Walk<'_, 'j> {
    /// Inlined, so that a scalar costs no call.
    #[inline(always)]
    fn value(&mut self, node: Option<&Node>, depth: usize) -> Result<(), Stop> {
        let (first, start) = (self.scanner.peek(), self.scanner.position());
        let Some(node) = node else {
            let is_container = matches!(first, Some(b'{' | b'['));
            return Ok(if is_container { self.scanner.skip_value() } else { self.scanner.skip_scalar() }?);
        };
        let (kind, has_escapes) = match first {
            Some(b'"') => (Kind::Scalar, self.scanner.string()?.has_escapes),
            Some(b'{' | b'[') if depth > limits::JSON_DEPTH => return Err(Stop::TooLarge),
            Some(b'{') => self.object(node, depth).map(|()| (Kind::Object, false))?,
            Some(b'[') => self.array(node, depth).map(|()| (Kind::Array, false))?,
            Some(b'n') => self.scanner.skip_scalar().map(|()| (Kind::Null, false))?,
            _ => self.scanner.skip_scalar().map(|()| (Kind::Scalar, false))?,
        };
        let action = node.action(kind);
        if action.is_element {
            self.add(Literal { raw: self.scanner.since(start), has_escapes })?;
        }
        self.note_lack(action.lack)
    }

    fn object(&mut self, node: &Node, depth: usize) -> Result<(), Stop> {
        let mut matched: SmallVec<[Option<Matched>; 2]> = SmallVec::from_elem(None, node.branches.len());
        let others = self.path.node(node.member);
        self.scanner.eat(b'{');
        let mut has_more = !self.scanner.eat(b'}');
        while has_more {
            let key = self.scanner.key()?;
            if node.takes_keys {
                self.add(key)?;
            }
            match node
                .branches
                .iter()
                .zip(&mut matched)
                .find_map(|(branch, slot)| Some((branch, slot, branch.fits(key)?)))
            {
                Some((branch, slot, is_exact)) => {
                    let start = self.scanner.position();
                    self.value(self.path.node(branch.member), depth + 1)?;
                    let (value, misspelled) = (self.scanner.since(start), (!is_exact).then_some(key));
                    match slot {
                        None => *slot = Some(Matched { value, misspelled }),
                        // Services differ in which of two they take.
                        Some(earlier) if earlier.value.trim_ascii() != value.trim_ascii() => {
                            self.found.add(&Content::Unreadable)
                        }
                        Some(earlier) => earlier.misspelled = earlier.misspelled.and(misspelled),
                    }
                }
                None => self.value(others, depth + 1)?,
            }
            has_more = self.scanner.has_more(b'}')?;
        }
        for (branch, matched) in node.branches.iter().zip(&matched) {
            match matched.map(|matched| matched.misspelled) {
                None => self.note_lack(branch.lack)?,
                Some(None) => {}
                Some(Some(key)) => {
                    let spelling =
                        parsed(key.raw).value().text().map(|text| String::from_utf8_lossy(text).into());
                    self.found.add(&spelling.map_or(Content::Unreadable, Content::Misspelled));
                }
            }
        }
        Ok(())
    }

    fn array(&mut self, node: &Node, depth: usize) -> Result<(), Stop> {
        let (others, mut len) = (self.path.node(node.element), 0);
        self.scanner.eat(b'[');
        let mut has_more = !self.scanner.eat(b']');
        while has_more {
            let branch = node.branches.iter().find(|branch| branch.index == Some(len));
            self.value(branch.map_or(others, |branch| self.path.node(branch.element)), depth + 1)?;
            (has_more, len) = (self.scanner.has_more(b']')?, len + 1);
        }
        let mut lacking = node.branches.iter().filter(|branch| branch.index.is_none_or(|index| index >= len));
        lacking.try_for_each(|branch| self.note_lack(branch.lack))
    }

    #[inline(always)]
    fn note_lack(&mut self, lack: Lack) -> Result<(), Stop> {
        match lack {
            Lack::Nothing => {}
            Lack::Element => self.add(Literal { raw: b"null", has_escapes: false })?,
            Lack::List => self.is_absent = true,
        }
        Ok(())
    }

    /// No condition counts elements, so one that is like the last is left out. Most lists of owners end as one.
    fn add(&mut self, Literal { raw, has_escapes }: Literal<'j>) -> Result<(), Stop> {
        match raw {
            _ if std::mem::replace(&mut self.last, raw) == raw => {}
            _ if self.found.len() > limits::LIST_ELEMENTS => return Err(Stop::TooLarge),
            [b'"', text @ .., _] if !has_escapes => self.found.push(Some(&Scalar::from_text(text))),
            _ => self.found.add(&Scalar::from_integer(raw).map_or_else(|| parsed(raw), Content::One)),
        }
        Ok(())
    }
}

fn parsed(json: &[u8]) -> Content<'_> {
    str::from_utf8(json).map_or(Content::Unreadable, Content::from_json)
}

impl Branch {
    /// `Some(false)` when `key` is this one in another case.
    #[inline(always)]
    fn fits(&self, key: Literal) -> Option<bool> {
        let compare = |text: &[u8]| same_but_for_case(&self.key, text).then(|| self.key.as_bytes() == text);
        match key.raw {
            [_, text @ .., _] if !key.has_escapes => compare(text),
            raw => compare(parsed(raw).value().text()?),
        }
    }
}

#[cfg(test)]
mod tests {
    use policy_lang::Selection;

    use super::*;

    /// The elements with `-` for an absent one, or the kind of failure.
    fn read(selection: Selection, path: &str, json: &str) -> String {
        let path: Vec<String> = path.split('.').filter(|key| !key.is_empty()).map(str::to_owned).collect();
        let elements = match ListPath::new(&path, selection).read(json) {
            content if content.is_unreadable() => {
                return content.spelling().map_or("Unreadable".into(), |key| format!("Misspelled({key:?})"));
            }
            Content::List(elements) => elements,
            other => return format!("{other:?}"),
        };
        let text = |element: Option<Scalar>| {
            String::from_utf8_lossy(element.as_ref().map_or(b"-", Scalar::text)).into_owned()
        };
        Vec::from_iter(elements.iter().map(text)).join(" ")
    }

    #[test]
    fn wildcards_find_every_element_and_fail_closed() {
        for (path, json, expected) in [
            (
                "a.*.o",
                r#"{"a": [{"o": "x"}, {"p": 1}, {"o": 1.50}, {"o": null}, {"o": [2, 3]}, 7]}"#,
                "x - 1.5 - 2 3 -",
            ),
            ("a.*.o", r#"{"a": {"k": {"o": 1}, "l": {"\u006f": 2}}}"#, "1 2"),
            ("a.*.o", r#"{"a": []}"#, ""),
            ("a.*.o", r#"{"a": null}"#, ""),
            ("a.*.o", r#"{"b": []}"#, "Absent"),
            ("a.*.o", r#"{"a": "none"}"#, "Absent"),
            ("a.*.b.*", r#"{"a": [{"b": [1]}, {"b": null}, {"b": []}, {}]}"#, "1 -"),
            ("a", r#"{"a": [1, null, [2], {"k": true}]}"#, r#"1 - [2] {"k":true}"#),
            ("a", r#"{"a": null}"#, ""),
            ("a", r#"{"a": "x"}"#, "x"),
            ("a.1.*", r#"{"a": [[1], [2, 3]]}"#, "2 3"),
            ("", "[1, 2]", "1 2"),
            ("**", r#"{"a": [1, {"b": ["x", null, false]}], "c": NaN}"#, "1 x false NaN"),
            ("**", "5", "5"),
            ("**.o", r#"{"o": 1, "a": [{"o": 2}, {"p": {"o": 3}}, {}]}"#, "1 2 3"),
            ("**.a.*.o", r#"{"x": {"a": [{"o": 1}, {}]}}"#, "1 -"),
            ("a.*.o", r#"{"a": [{"o": 1, "O": 1, "o": 1}]}"#, "1"),
            ("a.*.o", r#"{"a": [{"o": 1, "o": 2}]}"#, "Unreadable"),
            ("a.*.o", r#"{"a": [{"o": 1}], "A": []}"#, "Unreadable"),
            ("a.*.o", r#"{"a": [{"O": 1}]}"#, "Misspelled(\"O\")"),
            ("a.*.o", r#"{"a": [{"o": 1}]} x"#, "Unreadable"),
            ("**", &("[".repeat(500) + &"]".repeat(500)), "Unreadable"),
            ("a", &format!("{{\"b\": {}{}, \"a\": 1}}", "[".repeat(5000), "]".repeat(5000)), "1"),
        ] {
            assert_eq!(read(Selection::Each, path, json), expected, "{path} of {json:.80}");
        }
        for (path, json, expected) in [
            ("", r#"{"a": {"b": 1}, "\u0063": 2}"#, "a c"),
            ("p", r#"{"p": null}"#, ""),
            ("p", r#"{"p": [1]}"#, "Absent"),
            ("*", r#"[{"a": 1}, {"b": 1}, 3]"#, "a b -"),
            ("**", r#"{"a": [{"b": 1}]}"#, "a b"),
        ] {
            assert_eq!(read(Selection::Keys, path, json), expected, "{path} of {json}");
        }
    }

    #[test]
    fn it_takes_for_json_exactly_what_serde_does() {
        let sample = r#"{"key": [1, -0.5e+3, "a long é string \n \u00e9 with more", true, null, {"b": {}}, []], "c": false}"#;
        let (mut rng, mut valid) = (fastrand::Rng::with_seed(1), 0);
        let signs: Vec<char> = "{}[]\",:\\ \n\u{1}019.eE+-utn".chars().collect();
        for _ in 0..5000 {
            let mut chars: Vec<char> = sample.chars().collect();
            let at = rng.usize(..chars.len());
            chars.splice(
                at..at + rng.usize(..2),
                (0..rng.usize(..3)).map(|_| signs[rng.usize(..signs.len())]),
            );
            let json = String::from_iter(chars);
            let is_json = serde_json::from_str::<serde::de::IgnoredAny>(&json).is_ok();
            valid += usize::from(is_json);
            for path in ["none", "**.none"] {
                assert_eq!(read(Selection::Each, path, &json) != "Unreadable", is_json, "{path} of {json}");
            }
        }
        assert!((500..4500).contains(&valid));
    }
}
