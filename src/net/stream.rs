//! A connection, with or without TLS, whose first bytes can be put back.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

pub struct Stream {
    unread: Bytes,
    io: Io,
}

enum Io {
    Tcp(TcpStream),
    Tls(Box<TlsStream<Stream>>),
}

macro_rules! on_io {
    ($stream:expr, $io:ident => $call:expr) => {
        match &mut $stream.io {
            Io::Tcp($io) => $call,
            Io::Tls($io) => $call,
        }
    };
}

impl Stream {
    pub fn tcp(tcp: TcpStream) -> Stream {
        // Without it, a head and a body written apart wait for the peer's delayed acknowledgement.
        let _ = tcp.set_nodelay(true);
        Stream { unread: Bytes::new(), io: Io::Tcp(tcp) }
    }

    pub fn tls(tls: impl Into<TlsStream<Stream>>) -> Stream {
        Stream { unread: Bytes::new(), io: Io::Tls(Box::new(tls.into())) }
    }

    pub fn socket(&self) -> &TcpStream {
        match &self.io {
            Io::Tcp(tcp) => tcp,
            Io::Tls(tls) => tls.get_ref().0.socket(),
        }
    }

    pub fn unread(&mut self, bytes: &[u8]) {
        self.unread = [bytes, &self.unread].concat().into();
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
        on_io!(self, io => Pin::new(io).poll_read(cx, buf))
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        on_io!(self, io => Pin::new(io).poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        on_io!(self, io => Pin::new(io).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_io!(self, io => Pin::new(io).poll_flush(cx))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        on_io!(self, io => Pin::new(io).poll_shutdown(cx))
    }
}
