//! The services behind the proxies, where nginx will not do.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Request, Response};

pub async fn grpc(listen: SocketAddr) -> anyhow::Result<()> {
    let listener = tokio::net::TcpListener::bind(listen).await?;
    loop {
        let (tcp, _) = listener.accept().await?;
        tcp.set_nodelay(true)?;
        tokio::spawn(async move {
            let mut connection = h2::server::handshake(tcp).await?;
            while let Some((request, respond)) = connection.accept().await.transpose()? {
                tokio::spawn(echo(request, respond));
            }
            anyhow::Ok(())
        });
    }
}

async fn echo(
    request: Request<h2::RecvStream>,
    mut respond: h2::server::SendResponse<Bytes>,
) -> anyhow::Result<()> {
    let ((head, mut body), mut message) = (request.into_parts(), Vec::new());
    while let Some(data) = body.data().await.transpose()? {
        body.flow_control().release_capacity(data.len())?;
        message.extend(data);
    }
    let mut user = head.headers["x-user"].clone();
    if user == "mallory" {
        (user, message) = ("another".parse()?, b"\0\0\0\0\x09\x0A\x07another".to_vec());
    }
    let mut reply = respond.send_response(
        Response::builder().header("content-type", "application/grpc").header("x-user", user).body(())?,
        false,
    )?;
    reply.send_data(message.into(), false)?;
    Ok(reply.send_trailers(HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), 0.into())]))?)
}

pub fn tree(listen: SocketAddr, proxy: SocketAddr) -> anyhow::Result<()> {
    for client in TcpListener::bind(listen)?.incoming() {
        let client = client?;
        std::thread::spawn(move || serve_tree(&client, proxy));
    }
    Ok(())
}

fn head(reader: &mut impl BufRead) -> anyhow::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        ensure!(reader.read_line(&mut head)? > 0, "the peer has closed");
    }
    Ok(head)
}

/// Makes its calls one at a time, as the paper's services do, and passes on its trace context.
fn serve_tree(mut client: &TcpStream, proxy: SocketAddr) -> anyhow::Result<()> {
    let (mut requests, mut out) = (BufReader::new(client), None);
    loop {
        let request = head(&mut requests)?;
        let numbers: Vec<u32> =
            request.split([' ', '/']).skip(3).take(2).map(str::parse).collect::<Result<_, _>>()?;
        let [depth, fan_out] = numbers[..] else { anyhow::bail!("not /tree/DEPTH/FAN-OUT") };
        let passed: String = request
            .split_inclusive('\n')
            .filter(|line| line.starts_with("baggage") || line.starts_with("x-user"))
            .collect();
        for _ in (0..fan_out).filter(|_| depth > 0) {
            let out = match &mut out {
                Some(out) => out,
                None => out.insert(BufReader::new(TcpStream::connect(proxy)?)),
            };
            out.get_mut().write_all(
                format!("GET /tree/{}/{fan_out} HTTP/1.1\r\nHost: service\r\n{passed}\r\n", depth - 1)
                    .as_bytes(),
            )?;
            head(out)?;
            out.read_until(b'}', &mut Vec::new())?;
        }
        let user = request.lines().find_map(|line| line.strip_prefix("x-user: ")).context("no user")?;
        let body = format!("{{\"user\":\"{user}\"}}");
        client.write_all(
            format!("HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n{body}", body.len()).as_bytes(),
        )?;
    }
}
