//! Names of the policy language for what a document names in any way that it likes.

use foldhash::{HashMap, HashSet};

/// Leaves room below the compiler's limit for a prefix and a number.
const MAX_LEN: usize = 90;

/// The names that are taken in one place.
#[derive(Default)]
pub struct Names {
    taken: HashSet<String>,
    /// The last number that each name was given.
    numbers: HashMap<String, usize>,
}

impl Names {
    /// The first of `wishes` that is free, or else the last one with a number.
    pub fn claim(&mut self, wishes: &[&str]) -> String {
        if let Some(free) = wishes.iter().find(|wish| self.taken.insert((**wish).to_owned())) {
            return (*free).to_owned();
        }
        let stem = wishes.last().copied().unwrap_or_default();
        let number = self.numbers.entry(stem.to_owned()).or_insert(1);
        loop {
            *number += 1;
            let name = format!("{stem}_{number}");
            if self.taken.insert(name.clone()) {
                return name;
            }
        }
    }
}

/// The words of `listHTTPRoutes`, `X-User-Id` or `repos/get`, in ASCII.
fn words(text: &str) -> Vec<&str> {
    let mut words = Vec::new();
    for run in text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|run| !run.is_empty()) {
        let (bytes, mut start) = (run.as_bytes(), 0);
        for at in 1..bytes.len() {
            let begins_word =
                !bytes[at - 1].is_ascii_uppercase() || bytes.get(at + 1).is_some_and(u8::is_ascii_lowercase);
            if bytes[at].is_ascii_uppercase() && begins_word {
                words.push(&run[start..at]);
                start = at;
            }
        }
        words.push(&run[start..]);
    }
    words
}

/// As in `owner_id`. It may be empty, or begin with a digit.
pub fn snake_case(text: &str) -> String {
    let name = words(text).join("_").to_ascii_lowercase();
    // The end of a long path says the most.
    name[name.len().saturating_sub(MAX_LEN)..].trim_start_matches('_').to_owned()
}

/// As in `ListPets`. It may be empty, or begin with a digit.
pub fn pascal_case(text: &str) -> String {
    let mut name: String =
        words(text).iter().map(|word| word[..1].to_ascii_uppercase() + &word[1..]).collect();
    name.truncate(MAX_LEN);
    name
}
