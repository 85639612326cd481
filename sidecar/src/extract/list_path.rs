//! A JSON path with wildcards, as a table that says what to do at each value.
//!
//! Several segments can be under way at one value, since `**` may stand for any depth. So a node of the table
//! stands for a set of places in the path, one bit each. All of them are worked out when the policy is loaded.

use policy_lang::Selection;

type Places = u128;
/// A place in the table. `None` for a value in which there is nothing to find.
pub type NodeId = Option<usize>;

pub struct ListPath {
    nodes: Vec<Node>,
}

pub struct Node {
    /// The keys that the path names here.
    pub branches: Vec<Branch>,
    /// Where the other members of an object lead, and the other elements of an array.
    pub member: NodeId,
    pub element: NodeId,
    pub takes_keys: bool,
    actions: [Action; 4],
}

pub struct Branch {
    pub key: String,
    pub index: Option<usize>,
    pub member: NodeId,
    pub element: NodeId,
    /// What it means when an object or an array does not have it.
    pub lack: Lack,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Object,
    Array,
    Null,
    Scalar,
}

/// What a value itself adds to the list.
#[derive(Clone, Copy, Default)]
pub struct Action {
    pub is_element: bool,
    pub lack: Lack,
}

/// What it means that a value lacks the rest of the path.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lack {
    /// After `**`, only those count that have it.
    #[default]
    Nothing,
    /// After `*`, it is an absent element.
    Element,
    /// Before any wildcard, the whole list is absent.
    List,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Segment<'p> {
    Key(&'p str),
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

impl ListPath {
    pub fn new(path: &[String], selection: Selection) -> ListPath {
        let segments = Segments::new(path, selection);
        let (mut known, mut nodes) = (vec![segments.entering(0)], Vec::new());
        while let Some(&places) = known.get(nodes.len()) {
            nodes.push(segments.node(places, |places| {
                known.extend((places != 0 && !known.contains(&places)).then_some(places));
                known.iter().position(|&other| other == places)
            }));
        }
        ListPath { nodes }
    }

    pub fn start(&self) -> Option<&Node> {
        self.nodes.first()
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id?)
    }
}

impl Node {
    pub fn action(&self, kind: Kind) -> Action {
        self.actions.get(kind as usize).copied().unwrap_or_default()
    }
}

/// Each with what it means when a value lacks it.
struct Segments<'p>(Vec<(Segment<'p>, Lack)>);

impl<'p> Segments<'p> {
    fn new(path: &'p [String], selection: Selection) -> Segments<'p> {
        let (mut segments, mut lack) = (Vec::new(), Lack::List);
        for (place, text) in path.iter().enumerate() {
            let is_last = place + 1 == path.len() && selection != Selection::Keys;
            let (segment, lack_after) = match text.as_str() {
                "*" => (Segment::Every, Lack::Element),
                "**" => (if is_last { Segment::Scalars } else { Segment::AnyDepth }, Lack::Nothing),
                key => (Segment::Key(key), lack),
            };
            segments.push((segment, std::mem::replace(&mut lack, lack_after)));
        }
        match selection {
            Selection::Keys => segments.push((Segment::Keys, lack)),
            _ => segments.extend([(Segment::Values, lack), (Segment::Element, lack)]),
        }
        Segments(segments)
    }

    /// `place`, and those that a `**` there lets the path go on to at once.
    fn entering(&self, place: usize) -> Places {
        let skipped =
            self.0.iter().skip(place).take_while(|(segment, _)| *segment == Segment::AnyDepth).count();
        (place..=place + skipped).fold(0, |places, place| places | 1 << place)
    }

    fn at(&self, places: Places) -> impl Iterator<Item = (usize, Segment<'p>, Lack)> {
        let all = self.0.iter().enumerate().map(|(place, &(segment, lack))| (place, segment, lack));
        all.filter(move |(place, ..)| places >> place & 1 == 1)
    }

    /// The places of what a `container` at `places` has under `key`, or under a key that the path does not name.
    fn inside(&self, places: Places, container: Kind, key: Option<&str>) -> Places {
        self.at(places).fold(0, |inner, (place, segment, _)| match segment {
            Segment::Key(own) if Some(own) == key => inner | self.entering(place + 1),
            Segment::Every => inner | self.entering(place + 1),
            Segment::Values if container == Kind::Array => inner | 1 << (place + 1),
            Segment::AnyDepth | Segment::Scalars => inner | self.entering(place),
            _ => inner,
        })
    }

    fn action(&self, places: Places, kind: Kind) -> Action {
        let mut action = Action::default();
        for (_, segment, lack) in self.at(places) {
            match (segment, kind) {
                (Segment::Key(_), Kind::Null | Kind::Scalar)
                | (Segment::Every, Kind::Scalar)
                | (Segment::Keys, Kind::Array | Kind::Scalar) => action.lack = action.lack.max(lack),
                // An array gives its elements, and `null` in place of the whole list is an empty one.
                (Segment::Values, Kind::Array) => {}
                (Segment::Values, Kind::Null) if lack == Lack::List => {}
                (Segment::Values | Segment::Element, _) | (Segment::Scalars, Kind::Scalar) => {
                    action.is_element = true
                }
                _ => {}
            }
        }
        action
    }

    fn node(&self, places: Places, mut id: impl FnMut(Places) -> NodeId) -> Node {
        let mut leads =
            |key| [Kind::Object, Kind::Array].map(|container| id(self.inside(places, container, key)));
        let mut branches: Vec<Branch> = Vec::new();
        for (_, segment, lack) in self.at(places) {
            let Segment::Key(key) = segment else { continue };
            if let Some(same) = branches.iter_mut().find(|branch| branch.key == key) {
                same.lack = same.lack.max(lack);
            } else {
                let [member, element] = leads(Some(key));
                branches.push(Branch { key: key.to_owned(), index: key.parse().ok(), member, element, lack });
            }
        }
        let [member, element] = leads(None);
        let takes_keys = self.at(places).any(|(_, segment, _)| segment == Segment::Keys);
        let actions =
            [Kind::Object, Kind::Array, Kind::Null, Kind::Scalar].map(|kind| self.action(places, kind));
        Node { branches, member, element, takes_keys, actions }
    }
}
