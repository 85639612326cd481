//! The policies in force, and those that executions under way may still need.

use std::sync::{Arc, OnceLock};

use anyhow::bail;
use foldhash::{HashMap, HashSet};
use policy_lang::{ApiId, Field, Policy, Program, Recognised, Side};
use prometheus::IntCounter;

use crate::extract::vocabulary::Vocabulary;
use crate::extract::{FieldReader, Verifier};
use crate::local::Local;
use crate::metrics::{Metrics, Verdicts};
use crate::net::{Both, Direction};

/// Earlier sets of policies that are kept after reloads.
const MAX_RETIRED: usize = 16;

pub type Fingerprint = [u8; 8];

/// Stands for the name of an API or a policy in the state.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NameHash(pub [u8; 4]);

impl NameHash {
    pub fn of(name: &str) -> NameHash {
        let [a, b, c, d, ..] = *blake3::hash(name.as_bytes()).as_bytes();
        NameHash([a, b, c, d])
    }
}

/// One compiled set of files, with all that the data path would otherwise look up.
pub struct Rules {
    pub program: Program,
    /// By API, and last for undeclared requests.
    apis: Vec<ApiFacts>,
    policies: Vec<(NameHash, Verdicts)>,
    constants: HashSet<Box<[u8]>>,
    /// Only a recording needs it.
    vocabulary: OnceLock<Vocabulary>,
    /// Whether any API can be an orphan.
    pub has_inner_apis: bool,
    /// One for each issuer.
    pub verifiers: Vec<Arc<Verifier>>,
    /// One for each field after a `where`.
    pub selectors: Vec<FieldReader>,
}

pub struct ApiFacts {
    pub name: NameHash,
    /// For an API that some policy sees only inside an execution.
    pub orphans: Option<IntCounter>,
    /// For a declared API.
    pub recognised: Option<Both<IntCounter>>,
    call: FieldReader,
    ret: FieldReader,
}

impl ApiFacts {
    pub fn reader(&self, side: Side) -> &FieldReader {
        if side == Side::Call { &self.call } else { &self.ret }
    }
}

impl Rules {
    fn new(program: Program, earlier: Option<&Rules>, metrics: &Metrics) -> anyhow::Result<Rules> {
        let mut names = HashMap::default();
        for name in program.policies().iter().map(Policy::name) {
            if let Some(other) = names.insert(NameHash::of(name), name) {
                bail!("the names of policies `{other}` and `{name}` have the same hash: rename one");
            }
        }
        let known = earlier.map_or(&[][..], |earlier| &earlier.verifiers);
        let issuers = program.apis().issuers().iter();
        let verifiers =
            issuers.map(|issuer| Verifier::new(issuer, known)).collect::<anyhow::Result<Vec<_>>>()?;
        let selectors =
            program.apis().selectors().iter().map(|field| FieldReader::for_selector(field, &verifiers));
        let facts = |api: Option<ApiId>| {
            let name = program.apis().name_of(api);
            let mut watchers =
                program.watching(api).iter().filter_map(|&place| program.policies().get(place));
            let is_inner =
                watchers.any(|p| p.label(Side::Call, api).is_some_and(|label| !p.can_start_at(label)));
            if api.is_some_and(|api| program.apis().has_host(api)) {
                // Creates the series at 0, so that `increase()` sees the first mismatch.
                metrics.host_mismatches(name, Direction::Ingress);
            }
            let reader =
                |side| FieldReader::new(api.map_or(&[], |api| program.apis()[api].fields(side)), &verifiers);
            let orphans = is_inner.then(|| metrics.orphans_of(name));
            ApiFacts {
                name: NameHash::of(name),
                orphans,
                recognised: api.map(|_| metrics.recognised(name)),
                call: reader(Side::Call),
                ret: reader(Side::Ret),
            }
        };
        let policies = program.policies().iter();
        let apis: Vec<ApiFacts> =
            program.apis().iter().map(|(api, _)| Some(api)).chain([None]).map(facts).collect();
        Ok(Rules {
            has_inner_apis: apis.iter().any(|api| api.orphans.is_some()),
            apis,
            constants: policies.clone().flat_map(Policy::constants).map(|c| c.as_bytes().into()).collect(),
            policies: policies.map(|p| (NameHash::of(p.name()), metrics.declare_policy(p.name()))).collect(),
            vocabulary: OnceLock::new(),
            selectors: selectors.collect(),
            verifiers,
            program,
        })
    }

    #[expect(
        clippy::indexing_slicing,
        reason = "there is an entry for each API of the program, and one more"
    )]
    pub fn api(&self, found: Option<Recognised>) -> &ApiFacts {
        &self.apis[found.map_or(self.apis.len() - 1, |found| found.api.index())]
    }

    fn fields(&self) -> impl Iterator<Item = &Field> {
        self.program
            .apis()
            .iter()
            .flat_map(|(_, api)| api.fields(Side::Call).iter().chain(api.fields(Side::Ret)))
    }

    pub fn api_name(&self, found: Option<Recognised>) -> &str {
        self.program.apis().name_of(found.map(|found| found.api))
    }

    pub fn policies(self: &Arc<Self>) -> impl Iterator<Item = PolicyRef> {
        (0..self.policies.len()).map(|place| PolicyRef { rules: self.clone(), place })
    }

    pub fn policy(self: &Arc<Self>, place: usize) -> Option<PolicyRef> {
        (place < self.policies.len()).then(|| PolicyRef { rules: self.clone(), place })
    }

    /// The policies that see a request.
    pub fn watching(self: &Arc<Self>, found: Option<Recognised>) -> impl Iterator<Item = PolicyRef> {
        let places = self.program.watching(found.map(|found| found.api));
        places.iter().map(|&place| PolicyRef { rules: self.clone(), place })
    }

    pub fn is_watched(&self, found: Option<Recognised>) -> bool {
        !self.program.watching(found.map(|found| found.api)).is_empty()
    }

    pub fn vocabulary(&self) -> &Vocabulary {
        self.vocabulary.get_or_init(|| Vocabulary::of(&self.program))
    }

    /// Whether some policy writes `value` out, which makes it no secret.
    pub fn names_constant(&self, value: &[u8]) -> bool {
        self.constants.contains(value)
    }
}

/// One policy, which keeps the declarations that it was compiled with alive.
#[derive(Clone)]
pub struct PolicyRef {
    pub rules: Arc<Rules>,
    place: usize,
}

#[expect(clippy::indexing_slicing, reason = "a place only ever comes from the same rules")]
impl PolicyRef {
    pub fn get(&self) -> &Policy {
        &self.rules.program.policies()[self.place]
    }

    pub fn name_hash(&self) -> NameHash {
        self.rules.policies[self.place].0
    }

    pub fn verdicts(&self) -> &Verdicts {
        &self.rules.policies[self.place].1
    }
}

pub struct Catalog {
    /// What new executions start under.
    pub current: Arc<Rules>,
    pub local: Local,
    /// Whether any of its declarations has a `where`, a `peer` or an `issuer`.
    pub needs_preparation: bool,
    pub has_streams: bool,
    /// Oldest first.
    retired: Vec<Arc<Rules>>,
    by_fingerprint: HashMap<Fingerprint, PolicyRef>,
}

impl Catalog {
    /// Puts `program` in force, in place of `earlier`.
    pub fn new(program: Program, earlier: Option<&Catalog>, metrics: &Metrics) -> anyhow::Result<Catalog> {
        let current = Arc::new(Rules::new(program, earlier.map(|earlier| &*earlier.current), metrics)?);
        metrics.set_policies(current.program.policies());
        if let Some(earlier) = earlier {
            let kept: HashSet<&str> = current.program.apis().iter().map(|(_, api)| api.name()).collect();
            for (_, api) in
                earlier.current.program.apis().iter().filter(|(_, api)| !kept.contains(api.name()))
            {
                metrics.forget_api(api.name());
            }
        }
        let earlier =
            earlier.into_iter().flat_map(|earlier| earlier.retired.iter().chain([&earlier.current]));
        let (mut retired, mut by_fingerprint) = (Vec::new(), HashMap::default());
        for rules in [&current].into_iter().chain(earlier.rev()) {
            let known = by_fingerprint.len();
            for (place, policy) in rules.program.policies().iter().enumerate() {
                by_fingerprint
                    .entry(policy.fingerprint())
                    .or_insert(PolicyRef { rules: rules.clone(), place });
            }
            if by_fingerprint.len() > known && !Arc::ptr_eq(rules, &current) {
                retired.insert(0, rules.clone());
            }
            if retired.len() == MAX_RETIRED {
                break;
            }
        }
        let all = || retired.iter().chain([&current]);
        let needs_preparation = all().any(|rules| {
            !rules.selectors.is_empty() || !rules.verifiers.is_empty() || rules.fields().any(Field::is_peer)
        });
        let has_streams = all().any(|rules| rules.fields().any(Field::is_stream));
        Ok(Catalog {
            current,
            local: Local::default(),
            needs_preparation,
            has_streams,
            retired,
            by_fingerprint,
        })
    }

    /// The declarations in force, and those that executions under way may still go by.
    pub fn all_rules(&self) -> impl Iterator<Item = &Arc<Rules>> {
        self.retired.iter().chain([&self.current])
    }

    pub fn find(&self, fingerprint: &Fingerprint) -> Option<&PolicyRef> {
        self.by_fingerprint.get(fingerprint)
    }
}
