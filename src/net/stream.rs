//! A connection, with or without TLS, whose first bytes can be put back.

use std::io::{self, IoSlice};
use std::net::Shutdown;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedReadHalf;
use tokio_rustls::TlsStream;

use super::outbox::Outbox;

pub struct Stream {
    unread: Bytes,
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
        Stream { unread: Bytes::new(), io: Io::Tcp(read, Outbox::new(write)) }
    }

    pub fn tls(tls: impl Into<TlsStream<Stream>>) -> Stream {
        Stream { unread: Bytes::new(), io: Io::Tls(Box::new(tls.into())) }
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

    pub fn unread(&mut self, bytes: &[u8]) {
        self.unread = [bytes, &self.unread].concat().into();
    }

    /// Fails once the peer has reset the connection, whether the kernel or a deferred write has found that out.
    pub fn check(&self) -> io::Result<()> {
        self.outbox().failure().map(io::Error::from).or(self.socket().take_error()?).map_or(Ok(()), Err)
    }

    pub fn has_unread(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Has the kernel find out when the peer is gone without a word.
    pub fn keep_alive(&self, after: std::time::Duration) {
        let _ = socket2::SockRef::from(self.socket())
            .set_tcp_keepalive(&socket2::TcpKeepalive::new().with_time(after).with_interval(after));
    }
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_unread() {
            let len = self.unread.len().min(buf.remaining());
            buf.put_slice(&self.unread.split_to(len));
            return Poll::Ready(Ok(()));
        }
        match &mut self.io {
            Io::Tcp(read, _) => Pin::new(read).poll_read(cx, buf),
            Io::Tls(tls) => Pin::new(tls).poll_read(cx, buf),
        }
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
                let shut = socket2::SockRef::from(outbox.socket()).shutdown(Shutdown::Write);
                Poll::Ready(shut.or_else(|error| {
                    if error.kind() == io::ErrorKind::NotConnected { Ok(()) } else { Err(error) }
                }))
            }
            Io::Tls(tls) => Pin::new(tls).poll_shutdown(cx),
        }
    }
}
