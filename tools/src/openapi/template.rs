//! From a path template of OpenAPI to a route, whose `{name}` is always a whole segment.

use policy_lang::PathPart;

/// What a route would take for a pattern, or warn of.
const SIGNS: &str = "*{}<>[]()|^$+\\ ";

#[derive(Clone)]
pub struct Template {
    /// As a route writes it.
    pub route: String,
    pub parts: Vec<PathPart>,
    pub variables: Vec<Variable>,
}

#[derive(Clone)]
pub struct Variable {
    /// As the document has it.
    pub name: String,
    /// The place of its segment, counted from the end so that a base path does not move it.
    pub from_end: usize,
    /// For a variable that is only a part of its segment: the regular expression whose group it is.
    pub pattern: Option<String>,
}

enum Piece<'t> {
    Text(&'t str),
    Variable { name: &'t str, takes_rest: bool },
}

impl Template {
    /// `spans_segments` tells the parameters that the document marks as holding slashes.
    pub fn parse(path: &str, spans_segments: impl Fn(&str) -> bool) -> Result<Template, String> {
        let path = with_patterns_spelled_out(path);
        let segments = split(&path);
        let (mut route, mut variables, mut names) =
            (String::new(), Vec::new(), super::names::Names::default());
        for (place, pieces) in segments.iter().enumerate() {
            let from_end = segments.len() - 1 - place;
            let mut inside = pieces.iter().enumerate().filter_map(|(at, piece)| match piece {
                Piece::Variable { name, takes_rest } => Some((at, *name, *takes_rest)),
                Piece::Text(_) => None,
            });
            let segment = match (inside.next(), &pieces[..]) {
                (Some((_, name, takes_rest)), [_]) => {
                    variables.push(Variable { name: name.to_owned(), from_end, pattern: None });
                    let star = if from_end == 0 && (takes_rest || spans_segments(name)) { "*" } else { "" };
                    format!("{{{star}{}}}", names.claim(&[&segment_name(name)]))
                }
                (Some(first), _) => {
                    for (at, name, _) in std::iter::once(first).chain(inside) {
                        variables.push(Variable {
                            name: name.to_owned(),
                            from_end,
                            pattern: Some(pattern(pieces, at)),
                        });
                    }
                    format!("{{{}}}", names.claim(&[&format!("{}_segment", segment_name(first.1))]))
                }
                (None, _) => literal(pieces),
            };
            route += &format!("/{segment}");
        }
        if route.is_empty() {
            route.push('/');
        }
        Ok(Template { parts: PathPart::of_route(&route)?, route, variables })
    }

    /// What the route calls the segment of `variable`, which may be of another template of the same shape.
    pub fn segment_of(&self, variable: &Variable) -> Option<&str> {
        match self.parts.iter().rev().nth(variable.from_end)? {
            PathPart::One(name) | PathPart::Rest(name) => Some(name),
            PathPart::Literal(_) => None,
        }
    }

    /// The parts without their names. Two routes with the same shape match the same requests.
    pub fn shape(&self) -> Vec<PathPart> {
        shape_of(&self.parts)
    }
}

pub fn shape_of(parts: &[PathPart]) -> Vec<PathPart> {
    let nameless = |part: &PathPart| match part {
        PathPart::Literal(_) => part.clone(),
        PathPart::One(_) => PathPart::One(String::new()),
        PathPart::Rest(_) => PathPart::Rest(String::new()),
    };
    parts.iter().map(nameless).collect()
}

/// Whether some request fits both.
pub fn overlap(one: &[PathPart], other: &[PathPart]) -> bool {
    for pair in one.iter().zip(other) {
        match pair {
            (PathPart::Rest(_), _) | (_, PathPart::Rest(_)) => return true,
            (PathPart::Literal(a), PathPart::Literal(b)) if a != b => return false,
            _ => {}
        }
    }
    let unpaired = one.get(other.len()).or(other.get(one.len()));
    matches!(unpaired, None | Some(PathPart::Rest(_)))
}

/// Documents made from gRPC have `{name=shelves/*/books/*}`, which stands for several segments.
fn with_patterns_spelled_out(path: &str) -> String {
    let (mut spelled, mut rest) = (String::new(), path);
    while let Some((before, inner, after)) = next_braces(rest) {
        spelled += before;
        match inner.split_once('=').filter(|(name, _)| !name.contains(':')) {
            None => spelled += &format!("{{{inner}}}"),
            Some((name, pattern)) => {
                let (mut segments, mut previous) = (Vec::new(), name);
                for segment in pattern.split('/') {
                    segments.push(match segment {
                        "*" => format!("{{{previous}}}"),
                        "**" => format!("{{*{previous}}}"),
                        literal => literal.to_owned(),
                    });
                    previous = if segment.starts_with('*') { name } else { segment };
                }
                spelled += &segments.join("/");
            }
        }
        rest = after;
    }
    spelled + rest
}

/// What comes before, inside and after the first pair of braces. A regular expression may have more inside.
fn next_braces(text: &str) -> Option<(&str, &str, &str)> {
    let (before, rest) = text.split_once('{')?;
    let mut depth = 1;
    let end = rest.find(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        depth == 0
    })?;
    Some((before, &rest[..end], &rest[end + 1..]))
}

/// The segments that are not empty, up to a query or a fragment.
fn split(path: &str) -> Vec<Vec<Piece<'_>>> {
    let (mut segments, mut current, mut rest) = (Vec::new(), Vec::new(), Some(path));
    while let Some(remaining) = rest {
        let (text, inner, after) =
            next_braces(remaining).map_or((remaining, None, None), |(a, b, c)| (a, Some(b), Some(c)));
        let end = text.find(['?', '#']);
        for (place, between) in text[..end.unwrap_or(text.len())].split('/').enumerate() {
            if place > 0 {
                segments.push(std::mem::take(&mut current));
            }
            // A sidecar drops `;parameters` before it matches.
            let word = between.split(';').next().unwrap_or_default();
            current.extend((!word.is_empty()).then_some(Piece::Text(word)));
        }
        let inner = inner.filter(|inner| end.is_none() && !inner.starts_with(['?', '&', '#']));
        current.extend(inner.map(variable));
        rest = after.filter(|_| inner.is_some());
    }
    segments.push(current);
    segments.retain(|pieces| !matches!(pieces[..], [] | [Piece::Text(".")]));
    // Some generators leave in the `:id` and `*` of their framework.
    for pieces in &mut segments {
        match pieces[..] {
            [Piece::Text("*" | "**")] => pieces[0] = Piece::Variable { name: "rest", takes_rest: true },
            [Piece::Text(word)] if word.starts_with(':') => pieces[0] = variable(&word[1..]),
            _ => {}
        }
    }
    segments
}

/// Frameworks write the rest of a path as `{+p}`, `{p+}`, `{*p}`, `{p*}`, `{p:path}` or `{p:.*}`.
fn variable(inner: &str) -> Piece<'_> {
    let (name, constraint) = inner.split_once(':').unwrap_or((inner, ""));
    let bare = name.trim().trim_matches(['+', '*']);
    Piece::Variable {
        name: bare,
        takes_rest: bare != name.trim() || ["path", ".*", ".+"].contains(&constraint.trim()),
    }
}

fn segment_name(name: &str) -> String {
    let name = name.replace(|c: char| !c.is_alphanumeric() && !"_-".contains(c), "_");
    if name.is_empty() { "segment".to_owned() } else { name }
}

fn literal(pieces: &[Piece]) -> String {
    let texts =
        pieces.iter().filter_map(|piece| if let Piece::Text(text) = piece { Some(*text) } else { None });
    let escaped = |c: char| if SIGNS.contains(c) { format!("%{:02X}", c as u8) } else { c.to_string() };
    texts.flat_map(str::chars).map(escaped).collect()
}

/// A regular expression for the segment, whose group is the piece at `wanted`. As in a route, case does not count.
fn pattern(pieces: &[Piece], wanted: usize) -> String {
    let mut pattern = "(?i)^".to_owned();
    for (place, piece) in pieces.iter().enumerate() {
        match piece {
            Piece::Variable { .. } => pattern += if place == wanted { "(.+)" } else { ".+" },
            Piece::Text(text) => {
                for c in text.chars() {
                    pattern.extend(r"\.+*?()|[]{}^$".contains(c).then_some('\\'));
                    pattern.push(c);
                }
            }
        }
    }
    pattern + "$"
}
