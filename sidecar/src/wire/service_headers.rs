//! Which of its own headers ingress gives the service. Each line costs both of them CPU, and most services need one.

use super::carrier::Carrier;

/// A value of `--service-headers`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum ServiceHeader {
    /// The handle, for OpenTelemetry and most other libraries
    Baggage,
    /// The handle, for libraries that pass on W3C trace context and no baggage
    Tracestate,
    /// The handle, for a service that copies a list of headers
    XSafenomCtx,
    /// The state and x-safenom-ctx, for a service that carries the state itself
    XSafenomState,
    /// For a service that makes no calls, or needs only its --carrier
    None,
    /// Every one of them
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ServiceHeaders {
    pub baggage: bool,
    pub tracestate: bool,
    pub ctx: bool,
    pub state: bool,
}

impl ServiceHeaders {
    /// All of them, if none is `chosen`.
    pub fn new(chosen: &[ServiceHeader], carriers: &[Carrier]) -> ServiceHeaders {
        let has_all = chosen.is_empty() || chosen.contains(&ServiceHeader::All);
        let has = |header| has_all || chosen.contains(&header);
        ServiceHeaders {
            baggage: has(ServiceHeader::Baggage),
            // `traceparent` holds no handle. It only makes libraries pass on `tracestate`.
            tracestate: has(ServiceHeader::Tracestate) || carriers.contains(&Carrier::Traceparent),
            // Egress knows that a service carries the state when a call has this header beside it.
            ctx: has(ServiceHeader::XSafenomCtx) || has(ServiceHeader::XSafenomState),
            state: has(ServiceHeader::XSafenomState),
        }
    }
}
