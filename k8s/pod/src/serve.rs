//! Accepts connections, up to a limit.

use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

/// Runs `serve` for each connection, as a task of its own. Clients past `limit` wait in the kernel's queue.
pub async fn accept_each<F>(listener: TcpListener, limit: usize, serve: impl Fn(TcpStream) -> F)
where
    F: Future + Send + 'static,
{
    let slots = Arc::new(Semaphore::new(limit));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        match listener.accept().await {
            Ok((tcp, _)) => {
                let _ = tcp.set_nodelay(true);
                let serving = serve(tcp);
                tokio::spawn(async move {
                    serving.await;
                    drop(slot);
                });
            }
            // Running out of file descriptors passes.
            Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
        }
    }
}
