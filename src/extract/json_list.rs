//! Reads `each json` and `keys json`: all that a path with wildcards leads to, in one pass over the text.
//!
//! Several segments can be under way at one value, since `**` may stand for any depth. So the walk carries a
//! set of places in the path, one bit each.

use policy_lang::{Content, Scalar, Selection, Value, limits};
use smallvec::SmallVec;

use super::json::{quote_non_finite, same_but_for_case};
use super::scan::{Literal, Malformed, Scanner};

type Places = u128;

pub struct ListPath {
    /// Each with what it means when a value lacks it.
    segments: Vec<(Segment, Lack)>,
}

enum Segment {
    Key {
        key: String,
        index: Option<usize>,
    },
    /// `*`
    Every,
    /// `**` with more after it.
    AnyDepth,
    /// `**` at the end.
    Scalars,
    /// The end of the path for `each`. An array there gives its elements, which are at the next place.
    Values,
    Element,
    /// The end of the path for `keys`.
    Keys,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lack {
    /// Before any wildcard, the whole list is absent.
    List,
    /// After `*`, every element has to have the rest of the path.
    Element,
    /// After `**`, only those count that have it.
    Nothing,
}

enum Stop {
    Malformed,
    Unreadable(Content<'static>),
}

impl From<Malformed> for Stop {
    fn from(_: Malformed) -> Stop {
        Stop::Malformed
    }
}

impl ListPath {
    pub fn new(path: &[String], selection: Selection) -> ListPath {
        let (mut segments, mut lack) = (Vec::new(), Lack::List);
        for (place, text) in path.iter().enumerate() {
            let is_last = place + 1 == path.len() && selection != Selection::Keys;
            let (segment, lack_after) = match text.as_str() {
                "*" => (Segment::Every, Lack::Element),
                "**" => (if is_last { Segment::Scalars } else { Segment::AnyDepth }, Lack::Nothing),
                key => (Segment::Key { key: key.to_owned(), index: key.parse().ok() }, lack),
            };
            segments.push((segment, std::mem::replace(&mut lack, lack_after)));
        }
        match selection {
            Selection::Keys => segments.push((Segment::Keys, lack)),
            _ => segments.extend([(Segment::Values, lack), (Segment::Element, lack)]),
        }
        ListPath { segments }
    }

    pub fn read(&self, json: &str) -> Content<'static> {
        let walked = self.walk(json).or_else(|stop| match stop {
            Stop::Malformed => self.walk(&quote_non_finite(json).ok_or(stop)?),
            stop => Err(stop),
        });
        match walked {
            Ok(content) | Err(Stop::Unreadable(content)) => content,
            Err(Stop::Malformed) => Content::Unreadable,
        }
    }

    fn walk(&self, json: &str) -> Result<Content<'static>, Stop> {
        let mut walk =
            Walk { path: self, scanner: Scanner::new(json), found: Vec::new(), last: "", is_absent: false };
        walk.value(self.entering(0), 0)?;
        match walk.scanner.peek() {
            Some(_) => Err(Stop::Malformed),
            None if walk.is_absent => Ok(Content::Absent),
            None => Ok(Content::list(walk.found)),
        }
    }

    /// `place`, and those that a `**` there lets the walk go on to at once.
    fn entering(&self, mut place: usize) -> Places {
        let mut places = 1 << place;
        while let Some((Segment::AnyDepth, _)) = self.segments.get(place) {
            place += 1;
            places |= 1 << place;
        }
        places
    }

    fn at(&self, mut places: Places) -> impl Iterator<Item = (usize, &Segment, Lack)> {
        std::iter::from_fn(move || {
            let place = places.trailing_zeros() as usize;
            let (segment, lack) = self.segments.get(place)?;
            places &= places - 1;
            Some((place, segment, *lack))
        })
    }

    /// The places that every element or member of a value at `places` is at, whatever its key.
    fn inherited(&self, places: Places, is_array: bool) -> Places {
        self.at(places).fold(0, |inner, (place, segment, _)| match segment {
            Segment::Every => inner | self.entering(place + 1),
            Segment::Values if is_array => inner | 1 << (place + 1),
            Segment::AnyDepth | Segment::Scalars => inner | self.entering(place),
            _ => inner,
        })
    }
}

struct Walk<'p, 'j> {
    path: &'p ListPath,
    scanner: Scanner<'j>,
    found: Vec<Option<Scalar<'static>>>,
    /// The text of the element found last.
    last: &'j str,
    is_absent: bool,
}

/// A member that a key of the path has led to.
struct Matched<'j> {
    place: usize,
    value: &'j str,
    /// Its key, while that has come only in another case.
    misspelled: Option<&'j str>,
}

impl<'j> Walk<'_, 'j> {
    fn value(&mut self, places: Places, depth: usize) -> Result<(), Stop> {
        if places == 0 {
            return Ok(self.scanner.skip_value()?);
        } else if depth > limits::JSON_DEPTH {
            return Err(Stop::Unreadable(Content::Unreadable));
        }
        let (first, start) = (self.scanner.peek(), self.scanner.position());
        let keys_found = match first {
            Some(b'{') => self.object(places, depth)?,
            Some(b'[') => self.array(places, depth)?,
            _ => self.scanner.skip_value().map(|()| 0)?,
        };
        let (text, is_null) = (self.scanner.since(start), first == Some(b'n'));
        let is_container = matches!(first, Some(b'{' | b'['));
        for (place, segment, lack) in self.path.at(places) {
            match segment {
                Segment::Key { .. } if keys_found >> place & 1 == 0 => self.note_lack(lack)?,
                Segment::Every if !is_container && !is_null => self.note_lack(lack)?,
                Segment::Keys if first != Some(b'{') && !is_null => self.note_lack(lack)?,
                Segment::Scalars if !is_container && !is_null => self.add(text)?,
                Segment::Values if first == Some(b'[') || (is_null && lack == Lack::List) => {}
                Segment::Values | Segment::Element => self.add(text)?,
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns the places whose key it has.
    fn object(&mut self, places: Places, depth: usize) -> Result<Places, Stop> {
        let inherited = self.path.inherited(places, false);
        let mut matched = SmallVec::<[Matched; 2]>::new();
        self.scanner.eat(b'{');
        let mut has_more = !self.scanner.eat(b'}');
        while has_more {
            let key = self.scanner.key()?;
            let (mut inner, mut hits) = (inherited, 0);
            for (place, segment, _) in self.path.at(places) {
                match segment {
                    Segment::Key { key: own, .. } if is_key(key, own, same_but_for_case) => {
                        hits |= 1 << place;
                        inner |= self.path.entering(place + 1);
                    }
                    Segment::Keys => self.add(key.raw)?,
                    _ => {}
                }
            }
            let start = self.scanner.position();
            self.value(inner, depth + 1)?;
            if hits != 0 {
                self.note_member(&mut matched, hits, key, self.scanner.since(start))?;
            }
            has_more = self.scanner.has_more(b'}')?;
        }
        match matched.iter().find_map(|member| member.misspelled) {
            Some(key) => Err(Stop::Unreadable(misspelled(key))),
            None => Ok(matched.iter().fold(0, |found, member| found | 1 << member.place)),
        }
    }

    /// A key that comes twice has to have the same value, since services differ in which one they take.
    fn note_member(
        &self,
        matched: &mut SmallVec<[Matched<'j>; 2]>,
        hits: Places,
        key: Literal<'j>,
        value: &'j str,
    ) -> Result<(), Stop> {
        for (place, segment, _) in self.path.at(hits) {
            let is_exact = matches!(segment, Segment::Key { key: own, .. } if is_key(key, own, |own, key| own.as_bytes() == key));
            let Some(earlier) = matched.iter_mut().find(|earlier| earlier.place == place) else {
                matched.push(Matched { place, value, misspelled: (!is_exact).then_some(key.raw) });
                continue;
            };
            // Text against text, so that the work stays linear however often the key comes.
            if earlier.value.trim_ascii() != value.trim_ascii() {
                return Err(Stop::Unreadable(Content::Unreadable));
            }
            earlier.misspelled.take_if(|_| is_exact);
        }
        Ok(())
    }

    /// Returns the places whose index it has.
    fn array(&mut self, places: Places, depth: usize) -> Result<Places, Stop> {
        let (inherited, mut found, mut position) = (self.path.inherited(places, true), 0, 0);
        self.scanner.eat(b'[');
        let mut has_more = !self.scanner.eat(b']');
        while has_more {
            let mut inner = inherited;
            for (place, segment, _) in self.path.at(places) {
                if matches!(segment, Segment::Key { index, .. } if *index == Some(position)) {
                    found |= 1 << place;
                    inner |= self.path.entering(place + 1);
                }
            }
            self.value(inner, depth + 1)?;
            (has_more, position) = (self.scanner.has_more(b']')?, position + 1);
        }
        Ok(found)
    }

    fn note_lack(&mut self, lack: Lack) -> Result<(), Stop> {
        self.is_absent |= lack == Lack::List;
        if lack == Lack::Element { self.add("null") } else { Ok(()) }
    }

    /// No condition counts elements, so one that is like the last is left out. Most lists of owners end as one.
    fn add(&mut self, json: &'j str) -> Result<(), Stop> {
        if std::mem::replace(&mut self.last, json) == json {
            return Ok(());
        }
        self.found.push(match Content::from_json(json) {
            Content::One(value) if self.found.len() < limits::LIST_ELEMENTS => Some(value.into_owned()),
            Content::Absent => None,
            _ => return Err(Stop::Unreadable(Content::Unreadable)),
        });
        Ok(())
    }
}

fn is_key(key: Literal, own: &str, is_same: impl Fn(&str, &[u8]) -> bool) -> bool {
    match (key.has_escapes, key.raw.as_bytes()) {
        (false, [_, text @ .., _]) => is_same(own, text),
        _ => Value::from_json(key.raw).text().is_some_and(|text| is_same(own, text)),
    }
}

#[cold]
fn misspelled(key: &str) -> Content<'static> {
    Content::Misspelled(String::from_utf8_lossy(Value::from_json(key).text().unwrap_or_default()).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The elements with `-` for an absent one, or the kind of failure.
    fn read(selection: Selection, path: &str, json: &str) -> String {
        let path: Vec<String> = path.split('.').filter(|key| !key.is_empty()).map(str::to_owned).collect();
        let Content::List(elements) = ListPath::new(&path, selection).read(json) else {
            return format!("{:?}", ListPath::new(&path, selection).read(json));
        };
        let text = |element: &Option<Scalar>| {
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
