//! The kinds of warning. Users write their codes in comments and in CI settings, so a code never changes.

macro_rules! warnings {
    ($($variant:ident $code:literal $meaning:literal)*) => {
        /// Something that compiles, but is unlikely to do what its author wants.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[non_exhaustive]
        pub enum Warning {
            $(#[doc = $meaning] $variant,)*
        }

        impl Warning {
            pub const ALL: &[Warning] = &[$(Warning::$variant),*];

            pub fn code(self) -> &'static str {
                match self {
                    $(Warning::$variant => $code,)*
                }
            }

            /// What all warnings of this kind are about, in a sentence.
            pub fn meaning(self) -> &'static str {
                match self {
                    $(Warning::$variant => $meaning,)*
                }
            }
        }
    };
}

warnings! {
    UnknownMethod "unknown-method" "A route has a method that HTTP does not know"
    LiteralPath "literal-path" "A route's path has a placeholder or a pattern that is matched letter for letter"
    UnlikelyHost "unlikely-host" "A route's host is one that few requests name, or none"
    MixedSelectors "mixed-selectors" "The APIs on one route are chosen by different fields"
    LiteralKey "literal-key" "A source has a wildcard or a query that is read as a name"
    MisplacedSource "misplaced-source" "A source reads what the API's messages do not have"
    NotARegex "not-a-regex" "A regular expression and another kind of pattern are taken for each other"
    OpenIssuer "open-issuer" "An issuer accepts tokens of any issuer or audience"
    LiteralText "literal-text" "A string looks like a pattern, a name or an expression, and is compared as text"
    WrongStatus "wrong-status" "`status` is compared with what no status is"
    PartOfValue "part-of-value" "A field that holds more is compared with one part of it"
    NeverHolds "never-holds" "No event meets a condition"
    AlwaysHolds "always-holds" "Every event meets a condition"
    ImpossibleValue "impossible-value" "A field is compared with a constant that it cannot have"
    UnusedName "unused-name" "A name or a set is never used"
    ComparesNothing "compares-nothing" "A name or a set gets values, and nothing is compared with them"
    EmptySet "empty-set" "A set is empty whenever it is asked"
    HalfRepeated "half-repeated" "A repetition sign takes a call without its return, or the other way round"
    MissingWhen "missing-when" "The first call has a constant, so calls with other values violate"
    StrictWithWhen "strict-with-when" "`strict` refuses the children of the calls that `when` exempts"
    IdleStrict "idle-strict" "`strict` names an API that starts executions"
    NoMatch "no-match" "No call tree matches the pattern"
    DeadStep "dead-step" "No call tree that matches the pattern takes a step"
    AllowsEverything "allows-everything" "A policy allows every call that it sees"
    LargeState "large-state" "The state of the policies on one API can outgrow a limit on headers"
    MissingReason "missing-reason" "A test sees its violation only because a field is absent"
    IdleTest "idle-test" "A test passes without a call that could start a policy"
    UndocumentedRoute "undocumented-route" "The OpenAPI document has no operation for a route"
    UndocumentedField "undocumented-field" "The OpenAPI document does not have what a field reads"
    UnknownCode "unknown-code" "An `on purpose` comment misspells a code"
}

impl Warning {
    pub fn with_code(code: &str) -> Option<Warning> {
        Warning::ALL.iter().copied().find(|warning| warning.code() == code)
    }
}
