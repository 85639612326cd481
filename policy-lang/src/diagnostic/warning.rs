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
    MixedSelectors "mixed-selectors" "The APIs on one route are chosen by different fields"
    LiteralKey "literal-key" "A JSON path has a wildcard or a query that is read as a key"
    OpenIssuer "open-issuer" "An issuer accepts tokens of any issuer or audience"
    ImpossibleValue "impossible-value" "A field is compared with a constant that it cannot have"
    UnusedName "unused-name" "A name or a set is never used"
    EmptySet "empty-set" "Nothing adds to a set"
    MissingWhen "missing-when" "The first call has a constant, so calls with other values violate"
    StrictWithWhen "strict-with-when" "`strict` refuses the children of the calls that `when` exempts"
    IdleStrict "idle-strict" "`strict` names an API that starts executions"
    NoMatch "no-match" "No call tree matches the pattern"
    UndocumentedRoute "undocumented-route" "The OpenAPI document has no operation for a route"
    UndocumentedField "undocumented-field" "The OpenAPI document does not have what a field reads"
    UnknownCode "unknown-code" "An `on purpose` comment misspells a code"
}

impl Warning {
    pub fn with_code(code: &str) -> Option<Warning> {
        Warning::ALL.iter().copied().find(|warning| warning.code() == code)
    }
}
