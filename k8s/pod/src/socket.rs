//! Unix sockets with no file, since a sidecar has no folder to write to.

use std::io;
use std::os::unix::net::SocketAddr;

/// Such a name belongs to one network namespace, so every container of a Pod can reach it, and nothing else can.
#[cfg(target_os = "linux")]
pub fn abstract_address(name: &str) -> io::Result<SocketAddr> {
    use std::os::linux::net::SocketAddrExt;
    SocketAddr::from_abstract_name(name)
}

#[cfg(not(target_os = "linux"))]
pub fn abstract_address(_: &str) -> io::Result<SocketAddr> {
    Err(io::ErrorKind::Unsupported.into())
}
