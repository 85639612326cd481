//! The reasons for a violation, as logs, metrics and answers name them.

use std::fmt;

/// Why an event violates a policy. The order is part of the state format: add only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Reason {
    UnexpectedEvent,
    MissingValue,
    NotEqual,
    NotFresh,
    ForbiddenValue,
    UnreadableValue,
    Incomplete,
    AfterAbort,
    NoExecution,
    BadState,
    AmbiguousContext,
    LimitExceeded,
    NotInSet,
    AlreadyInSet,
    OutOfRange,
}

impl Reason {
    pub const ALL: &[Reason] = {
        use Reason::*;
        &[
            UnexpectedEvent,
            MissingValue,
            NotEqual,
            NotFresh,
            ForbiddenValue,
            UnreadableValue,
            Incomplete,
            AfterAbort,
            NoExecution,
            BadState,
            AmbiguousContext,
            LimitExceeded,
            NotInSet,
            AlreadyInSet,
            OutOfRange,
        ]
    };

    pub fn as_str(self) -> &'static str {
        self.words().0
    }

    /// The reason in a plain sentence.
    pub fn meaning(self) -> &'static str {
        self.words().1
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Reason::UnexpectedEvent => ("unexpected_event", "no step of the policy allows this event here"),
            Reason::MissingValue => ("missing_value", "a field that the policy compares is absent"),
            Reason::NotEqual => ("not_equal", "a value differs from the one seen earlier"),
            Reason::NotFresh => ("not_fresh", "a value that has to be new was seen before"),
            Reason::ForbiddenValue => ("forbidden_value", "a value equals one that it must differ from"),
            Reason::UnreadableValue => ("unreadable_value", "a field that the policy checks cannot be read"),
            Reason::Incomplete => ("incomplete", "the request ended before the policy's required steps"),
            Reason::AfterAbort => ("after_abort", "the work went on after an error had cut it short"),
            Reason::NoExecution => ("no_execution", "this call is allowed only as part of another request"),
            Reason::BadState => ("bad_state", "the state headers are forged, damaged or expired"),
            Reason::AmbiguousContext => {
                ("ambiguous_context", "the call's trace id belongs to several requests in flight")
            }
            Reason::LimitExceeded => ("limit_exceeded", "the execution's state grew past its size limit"),
            Reason::NotInSet => ("not_in_set", "a value is not among those seen earlier"),
            Reason::AlreadyInSet => ("already_in_set", "a value is among those that it must not repeat"),
            Reason::OutOfRange => {
                ("out_of_range", "a number is past the bound seen earlier, or is no number")
            }
        }
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}
