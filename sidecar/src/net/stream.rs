//! A connection, with or without TLS, and the bytes that have been read from it but not yet used.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio::time::timeout;
use tokio_rustls::TlsStream;

use super::outbox::Outbox;

/// Reads go by way of the stack, so that a connection keeps only as much memory as its messages take.
const SMALL_READ: usize = 8 << 10;
/// Once a read has filled that, they go straight into this much room, until the connection is quiet.
const LARGE_READ: usize = 64 << 10;
/// How long a closing connection waits for more from its peer, and for all of it.
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TOTAL: Duration = Duration::from_secs(30);
/// A stream or a tunnel has no time-out, so the kernel is asked after this much silence whether its peers
/// still exist.
const KEEP_ALIVE: Duration = Duration::from_secs(120);

/// How a connection ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Close {
    Orderly,
    Reset,
}

pub struct Stream {
    pub buffer: BytesMut,
    is_flowing: bool,
    io: Io,
}

enum Io {
    Tcp(OwnedReadHalf, Arc<Outbox>),
    Tls(Box<TlsStream<Stream>>),
}

impl Stream {
    pub fn tcp(tcp: TcpStream) -> Stream {
        // Without it, a head and a body written apart wait for the peer's delayed acknowledgement.
        let _ = tcp.set_nodelay(true);
        let (read, write) = tcp.into_split();
        Stream { buffer: BytesMut::new(), is_flowing: false, io: Io::Tcp(read, Outbox::new(write)) }
    }

    pub fn tls(tls: impl Into<TlsStream<Stream>>) -> Stream {
        Stream { buffer: BytesMut::new(), is_flowing: false, io: Io::Tls(Box::new(tls.into())) }
    }

    pub fn outbox(&self) -> &Arc<Outbox> {
        match &self.io {
            Io::Tcp(_, outbox) => outbox,
            Io::Tls(tls) => tls.get_ref().0.outbox(),
        }
    }

    pub fn socket(&self) -> &TcpStream {
        self.outbox().socket()
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        self.socket().peer_addr().ok().map(|peer| SocketAddr::new(peer.ip().to_canonical(), peer.port()))
    }

    /// Reads more into `buffer`. The error says how the peer has ended its side.
    pub fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Close>> {
        self.poll_more(cx).map(|read| match read {
            Ok(0) => Err(Close::Orderly),
            Ok(_) => Ok(()),
            Err(_) => Err(Close::Reset),
        })
    }

    pub async fn fill(&mut self) -> Result<(), Close> {
        poll_fn(|cx| self.poll_fill(cx)).await
    }

    /// Reads more into `buffer`, and tells how much.
    pub fn poll_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        if self.is_flowing {
            self.buffer.reserve(LARGE_READ);
            let polled = pin!(self.io.read_buf(&mut self.buffer)).poll(cx);
            if polled.is_pending() && self.buffer.is_empty() {
                (self.buffer, self.is_flowing) = (BytesMut::new(), false);
            }
            return polled;
        }
        let mut space = [MaybeUninit::uninit(); SMALL_READ];
        let mut read = ReadBuf::uninit(&mut space);
        ready!(Pin::new(&mut self.io).poll_read(cx, &mut read))?;
        self.buffer.extend_from_slice(read.filled());
        self.is_flowing = read.remaining() == 0;
        Poll::Ready(Ok(read.filled().len()))
    }

    pub fn keep_alive(&self) {
        let settings = TcpKeepalive::new().with_time(KEEP_ALIVE).with_interval(KEEP_ALIVE);
        let _ = SockRef::from(self.socket()).set_tcp_keepalive(&settings);
    }

    /// Ends the connection so that the peer cannot take what it got for all there was.
    pub fn reset(&self) {
        let _ = self.outbox().poll_drain(&mut Context::from_waker(std::task::Waker::noop()));
        let _ = SockRef::from(self.socket()).set_linger(Some(Duration::ZERO));
        // Dropping the write half would send an orderly end ahead of the reset.
        #[cfg(target_os = "linux")]
        let _ = rustix::net::connect_unspec(self.socket());
    }

    /// Ends the connection in good order. To close it while the peer still sends would reset it, and the
    /// peer would lose what it has yet to read. So what still comes is read and dropped.
    pub async fn close(&mut self) {
        let linger = async {
            if self.shutdown().await.is_ok() {
                while let Ok(Ok(())) = timeout(LINGER_SILENCE, self.fill()).await {
                    self.buffer.clear();
                }
            }
        };
        let _ = timeout(LINGER_TOTAL, linger).await;
    }
}

impl AsyncRead for Io {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Io::Tcp(read, _) => Pin::new(read).poll_read(cx, buf),
            Io::Tls(tls) => Pin::new(tls).poll_read(cx, buf),
        }
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.buffer.is_empty() {
            return Pin::new(&mut self.io).poll_read(cx, buf);
        }
        let len = self.buffer.len().min(buf.remaining());
        buf.put_slice(self.buffer.get(..len).unwrap_or_default());
        self.buffer.advance(len);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        match &mut self.io {
            Io::Tcp(_, outbox) => outbox.poll_write(cx, bufs),
            Io::Tls(tls) => Pin::new(tls).poll_write_vectored(cx, bufs),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// What is in the outbox leaves by itself.
    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.io {
            Io::Tcp(..) => Poll::Ready(Ok(())),
            Io::Tls(tls) => Pin::new(tls).poll_flush(cx),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.io {
            Io::Tcp(_, outbox) => {
                ready!(outbox.poll_drain(cx))?;
                let shut = SockRef::from(outbox.socket()).shutdown(Shutdown::Write);
                Poll::Ready(shut.or_else(|error| {
                    if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error) }
                }))
            }
            Io::Tls(tls) => Pin::new(tls).poll_shutdown(cx),
        }
    }
}
