//! Whether the replies of an API have HTTP statuses or gRPC codes.

use super::Api;
use super::route::{Route, Segment};

const LAST_GRPC_CODE: u16 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Grpc,
    Either,
}

impl Protocol {
    pub fn has_status(self, status: u16) -> bool {
        match status {
            0..=LAST_GRPC_CODE => self != Protocol::Http,
            100..=999 => self != Protocol::Grpc,
            _ => false,
        }
    }
}

impl Api {
    #[doc(hidden)]
    pub fn protocol(&self) -> Protocol {
        if self.routes.iter().all(|route| route.grpc) {
            Protocol::Grpc
        } else if self.routes.iter().any(may_carry_grpc) {
            Protocol::Either
        } else {
            Protocol::Http
        }
    }
}

fn may_carry_grpc(route: &Route) -> bool {
    let fits = match &route.segments[..] {
        [Segment::Literal(service), _] => service.contains(&b'.'),
        [Segment::Rest(_)] | [Segment::One(_), _] => true,
        _ => false,
    };
    route.grpc || (fits && route.method.as_deref().is_none_or(|method| method == "POST"))
}
