//! The size of a number, for conditions such as `amount <= paid`. Digests have no order, so this is the one
//! place where an execution keeps a value itself.

use std::sync::Arc;

use super::checks::Failure;
use crate::number::{Order, compare};
use crate::{Scalar, limits};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Magnitude {
    /// In its shortest spelling.
    Exact(Arc<[u8]>),
    TooLong,
    /// A value of a recording, which may or may not be a number.
    Recorded(Arc<Scalar<'static>>),
}

impl Magnitude {
    /// `None` when `value` is not a number.
    pub fn of(value: &Scalar) -> Option<Magnitude> {
        match value.number() {
            Some(_) | None if value.may_hide_number() => {
                Some(Magnitude::Recorded(Arc::new(value.clone().into_owned())))
            }
            Some(number) if number.len() > limits::NUMBER_BYTES => Some(Magnitude::TooLong),
            number => number.map(|number| Magnitude::Exact(number.into())),
        }
    }

    pub fn is_ordered(&self, order: Order, other: &Magnitude) -> Result<bool, Failure> {
        let outcome = match (self, other) {
            (Magnitude::Exact(own), Magnitude::Exact(other)) => Some(order.holds(compare(own, other))),
            (Magnitude::TooLong, _) | (_, Magnitude::TooLong) => return Err(Failure::PastLimit),
            (Magnitude::Recorded(own), Magnitude::Exact(other)) => own.is_ordered(order, other),
            (Magnitude::Recorded(own), Magnitude::Recorded(other)) => {
                other.number().and_then(|other| own.is_ordered(order, &other))
            }
            (Magnitude::Exact(_), Magnitude::Recorded(_)) => None,
        };
        outcome.ok_or(Failure::Unrecorded)
    }

    pub fn exact(&self) -> Option<&[u8]> {
        if let Magnitude::Exact(number) = self { Some(number) } else { None }
    }
}
