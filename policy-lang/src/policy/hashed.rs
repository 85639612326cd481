//! Values as an execution remembers them: by digest, alone or in sets.
//!
//! One digest is not enough to tell what is equal. The text `1.10` equals the number 1.1, and so does the
//! text `1.1`, yet the two texts differ. So a digest comes with the [`Form`] of its value.

use std::sync::Arc;

use super::Digest;

/// A value with its text hidden.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Hashed {
    pub digest: Digest,
    pub form: Form,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Form {
    Text,
    Number,
    /// Text that is a longer spelling of the number with this digest.
    Spells(Digest),
}

impl Hashed {
    pub fn equals(&self, other: &Hashed) -> bool {
        self.digest == other.digest
            || match (self.form, other.form) {
                (Form::Number, Form::Spells(number)) => self.digest == number,
                (Form::Spells(number), Form::Number) => other.digest == number,
                _ => false,
            }
    }

    pub fn members(&self) -> impl Iterator<Item = Member> + use<> {
        let (role, spelled) = match self.form {
            Form::Text => (Role::Text, None),
            Form::Number => (Role::Number, None),
            Form::Spells(number) => (Role::Text, Some((number, Role::Spelled))),
        };
        [(self.digest, role)].into_iter().chain(spelled)
    }
}

/// Why a digest is in a set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Text,
    Number,
    /// It is of a number that one of the set's texts spells.
    Spelled,
}

pub(super) type Member = (Digest, Role);

/// Members that a set takes in before they are merged into its shared part, at the least.
const MIN_RECENT: usize = 32;

/// A set that is cheap to copy, and to add to after that. Every call in flight has a copy.
#[derive(Clone, Debug, Default)]
pub(super) struct ValueSet(Option<Arc<Parts>>);

/// Each is sorted, and no member is in both.
#[derive(Clone, Debug, Default)]
struct Parts {
    shared: Arc<Vec<Member>>,
    recent: Vec<Member>,
}

impl ValueSet {
    fn parts(&self) -> [&[Member]; 2] {
        self.0.as_ref().map_or([&[], &[]], |parts| [&parts.shared, &parts.recent])
    }

    pub fn len(&self) -> usize {
        self.parts().iter().map(|part| part.len()).sum()
    }

    /// Like [`ValueSet::len`], but a text that spells a number counts once.
    pub fn values(&self) -> usize {
        self.members().filter(|(_, role)| *role != Role::Spelled).count()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_none()
    }

    pub fn members(&self) -> impl Iterator<Item = Member> {
        self.parts().into_iter().flatten().copied()
    }

    fn has(&self, member: Member) -> bool {
        self.parts().iter().any(|part| part.binary_search(&member).is_ok())
    }

    /// Whether some value of the set [equals](Hashed::equals) `value`.
    pub fn contains(&self, value: &Hashed) -> bool {
        self.has((value.digest, Role::Text))
            || self.has((value.digest, Role::Number))
            || match value.form {
                Form::Text => false,
                Form::Number => self.has((value.digest, Role::Spelled)),
                Form::Spells(number) => self.has((number, Role::Number)),
            }
    }

    pub fn extend(&mut self, members: impl IntoIterator<Item = Member>) {
        let added: Vec<Member> = members.into_iter().filter(|&member| !self.has(member)).collect();
        if added.is_empty() {
            return;
        }
        let Parts { shared, recent } = Arc::make_mut(self.0.get_or_insert_default());
        recent.extend(added);
        // A stable sort merges runs that are sorted already in linear time.
        recent.sort();
        recent.dedup();
        if recent.len() > MIN_RECENT.max(shared.len().isqrt()) {
            let shared = Arc::make_mut(shared);
            shared.extend(std::mem::take(recent));
            shared.sort();
        }
    }

    pub fn unite(&mut self, mut other: ValueSet) {
        if other.len() > self.len() {
            std::mem::swap(self, &mut other);
        }
        let is_shared = self.shares_with(&other);
        let [shared, recent] = other.parts();
        self.extend(if is_shared { &[] } else { shared }.iter().chain(recent).copied());
    }

    fn shares_with(&self, other: &ValueSet) -> bool {
        std::ptr::eq(self.parts()[0], other.parts()[0])
    }
}

impl FromIterator<Member> for ValueSet {
    fn from_iter<I: IntoIterator<Item = Member>>(members: I) -> ValueSet {
        let mut set = ValueSet::default();
        set.extend(members);
        set
    }
}

impl PartialEq for ValueSet {
    fn eq(&self, other: &ValueSet) -> bool {
        match self.shares_with(other) {
            true => self.parts()[1] == other.parts()[1],
            false => self.len() == other.len() && self.members().all(|member| other.has(member)),
        }
    }
}

impl Eq for ValueSet {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_set_agrees_with_comparing_one_by_one_and_its_copies_stay_as_they_were() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut value = || {
            let mut digest = || [rng.u8(..); 16];
            let (digest, number) = (digest(), digest());
            Hashed { digest, form: [Form::Text, Form::Number, Form::Spells(number)][rng.usize(..3)] }
        };
        let (mut set, mut added, mut copies) = (ValueSet::default(), Vec::<Hashed>::new(), Vec::new());
        for _ in 0..150 {
            copies.push((set.clone(), added.len()));
            added.push(value());
            set.extend(added[added.len() - 1].members());
        }
        for (copy, len) in copies {
            for probe in (0..50).map(|_| value()) {
                assert_eq!(copy.contains(&probe), added[..len].iter().any(|known| known.equals(&probe)));
            }
            let mut at_once = ValueSet::default();
            at_once.extend(added[..len].iter().flat_map(Hashed::members));
            assert_eq!(at_once, copy);
            at_once.unite(set.clone());
            assert_eq!(at_once, set);
        }
    }
}
