mod metrics;
mod net;
