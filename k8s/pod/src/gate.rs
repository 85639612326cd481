//! Keeps a Pod from starting until its traffic is redirected.
//!
//! The Pod's other containers wait for the sidecar's startup probe, and the sidecar waits here. It has no right
//! to list the rules, so it tries one of them.

use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::unix::net::{SocketAddr, UnixListener};
use std::time::Duration;

/// The last rule to be made sends this loopback address to `127.0.0.1`. Without it, nothing answers there.
pub const MARKER: Ipv4Addr = Ipv4Addr::new(127, 0, 16, 6);
const POLL: Duration = Duration::from_millis(100);

/// Whether this thread's network namespace has the rules.
pub fn has_rules() -> io::Result<bool> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let marker = (MARKER, listener.local_addr()?.port()).into();
    Ok(TcpStream::connect_timeout(&marker, Duration::from_secs(1)).is_ok())
}

/// Where a waiting sidecar says which rules it wants.
pub fn request_address() -> io::Result<SocketAddr> {
    crate::abstract_address("safenom-awaits-rules")
}

/// Returns once the rules are in place. Until then, it offers `flags`, those of `safenom-proxy intercept`, to the
/// node's agent, which makes the rules of Pods that came before the plugin.
pub fn await_rules(flags: &str) -> io::Result<()> {
    if has_rules()? {
        return Ok(());
    }
    tracing::warn!("traffic is not redirected yet: waiting for SafeNom's CNI agent on this node");
    let requests = UnixListener::bind_addr(&request_address()?)?;
    requests.set_nonblocking(true)?;
    while !has_rules()? {
        if let Ok((mut agent, _)) = requests.accept() {
            // The agent asks again if this breaks off.
            let _ = writeln!(agent, "{flags}");
        }
        std::thread::sleep(POLL);
    }
    Ok(())
}
