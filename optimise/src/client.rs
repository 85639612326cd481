//! Sends HTTP/1.1 and gRPC requests to one address, on connections that it keeps.

use std::net::SocketAddr;

use anyhow::Context;
use bytes::Bytes;
use http::request::Builder;
use http::{Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::sync::{Mutex, OnceCell};

pub struct Client {
    address: SocketAddr,
    idle: Mutex<Vec<http1::SendRequest<Full<Bytes>>>>,
    shared: OnceCell<http2::SendRequest<Full<Bytes>>>,
}

pub struct Reply {
    /// HTTP's, or gRPC's if there is one.
    pub status: u16,
    pub body: Bytes,
}

impl Client {
    pub fn new(address: SocketAddr) -> Client {
        Client { address, idle: Mutex::default(), shared: OnceCell::new() }
    }

    async fn connect(&self) -> std::io::Result<TokioIo<TcpStream>> {
        let tcp = TcpStream::connect(self.address).await?;
        tcp.set_nodelay(true)?;
        Ok(TokioIo::new(tcp))
    }

    pub async fn http(&self, request: Builder, body: impl Into<Bytes>) -> anyhow::Result<Reply> {
        let kept = self.idle.lock().await.pop();
        let mut sender = match kept {
            Some(sender) => sender,
            None => {
                let handshake =
                    http1::Builder::new().title_case_headers(true).handshake(self.connect().await?);
                let (sender, connection) = handshake.await?;
                tokio::spawn(connection);
                sender
            }
        };
        let reply = read(sender.send_request(request.body(Full::new(body.into()))?).await?).await?;
        if sender.ready().await.is_ok() {
            self.idle.lock().await.push(sender);
        }
        Ok(reply)
    }

    pub async fn grpc(&self, request: Builder, message: Bytes) -> anyhow::Result<Reply> {
        let connect = async || {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), self.connect().await?).await?;
            tokio::spawn(connection);
            anyhow::Ok(sender)
        };
        let mut sender = self.shared.get_or_try_init(connect).await?.clone();
        let request = request.header("content-type", "application/grpc").header("te", "trailers");
        let request: Request<_> = request.body(Full::new(message))?;
        read(sender.send_request(request).await?).await
    }
}

async fn read(response: Response<Incoming>) -> anyhow::Result<Reply> {
    let (head, body) = response.into_parts();
    let body = body.collect().await?;
    let status = match body.trailers().unwrap_or(&head.headers).get("grpc-status") {
        Some(code) => code.to_str()?.parse().context("grpc-status is no number")?,
        None => head.status.as_u16(),
    };
    Ok(Reply { status, body: body.to_bytes() })
}

/// A gRPC message whose field 1 is `first`, and whose field 2 is each of `rest`. All are short.
pub fn message(first: &str, rest: &[&str]) -> Bytes {
    let fields = std::iter::once((0x0A, first)).chain(rest.iter().map(|&text| (0x12, text)));
    let bytes: Vec<u8> =
        fields.flat_map(|(tag, text)| [&[tag, text.len() as u8], text.as_bytes()].concat()).collect();
    [&[0][..], &(bytes.len() as u32).to_be_bytes(), &bytes].concat().into()
}
