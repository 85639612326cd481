//! Which of its own headers ingress gives the service. Each line costs both of them CPU, and most services need one.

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
    pub fn new(chosen: &[ServiceHeader]) -> ServiceHeaders {
        let has = |header| chosen.is_empty() || chosen.contains(&header);
        ServiceHeaders {
            baggage: has(ServiceHeader::Baggage),
            tracestate: has(ServiceHeader::Tracestate),
            // Egress tells a service that carries the state by both together.
            ctx: has(ServiceHeader::XSafenomCtx) || has(ServiceHeader::XSafenomState),
            state: has(ServiceHeader::XSafenomState),
        }
    }
}
