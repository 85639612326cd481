//! A portal, and the stock service that it calls. Both speak HTTP/1.1 and gRPC on one port.

use std::convert::Infallible;
use std::sync::Arc;

use anyhow::{Context, bail};
use bytes::Bytes;
use http::request::{Builder, Parts};
use http::{HeaderMap, HeaderName, Request, Response};
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

use crate::client::{Client, message};

/// The portal reads another's basket for this account.
pub const MISTREATED: &str = "mistreated";
const CONTEXT: [&str; 4] = ["baggage", "traceparent", "tracestate", "x-request-id"];

type Answer = anyhow::Result<Response<BoxBody<Bytes, Infallible>>>;

pub enum Service {
    /// With the client for its egress.
    Portal(Client),
    Stock,
}

impl Service {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) -> anyhow::Result<()> {
        loop {
            tokio::spawn(self.clone().connection(listener.accept().await?.0));
        }
    }

    async fn connection(self: Arc<Self>, tcp: TcpStream) -> anyhow::Result<()> {
        tcp.set_nodelay(true)?;
        let mut start = [0; 3];
        tcp.peek(&mut start).await?;
        let (io, service) =
            (TokioIo::new(tcp), hyper::service::service_fn(move |it| self.clone().answer(it)));
        match &start {
            b"PRI" => http2::Builder::new(TokioExecutor::new()).serve_connection(io, service).await?,
            _ => http1::Builder::new().title_case_headers(true).serve_connection(io, service).await?,
        }
        Ok(())
    }

    async fn answer(self: Arc<Self>, request: Request<Incoming>) -> Answer {
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let account = head.headers.get("x-account").map_or(Ok(""), |account| account.to_str())?;
        match &*self {
            Service::Portal(egress) => portal(egress, &head, account, &body).await,
            Service::Stock => stock(&head, account, &body),
        }
    }
}

async fn portal(egress: &Client, head: &Parts, account: &str, body: &[u8]) -> Answer {
    let call = |request: Builder| {
        let context = CONTEXT.into_iter().filter_map(|name| Some((name, head.headers.get(name)?)));
        context
            .fold(request.header("x-account", account), |request, (name, value)| request.header(name, value))
    };
    let item = |id: &str| {
        egress.http(
            call(Request::get(format!("http://stock/items/{id}?locale=en-GB")).header("host", "stock")),
            "",
        )
    };
    let grpc = |method: &str| {
        egress.grpc(
            call(Request::post(format!("http://stock/training.Stock/{method}"))),
            message(account, &["lamp"]),
        )
    };
    match head.uri.path() {
        "/me" => {
            json(200, &json!({"since": 2019, "account": account, "groups": ["buyers"], "verified": true}))
        }
        "/news" => json(200, &json!({"headline": "Open on Sundays", "text": "and on holidays. ".repeat(12)})),
        "/app.js" => Ok(Response::new(chunked("render();\n".repeat(2000).into()))),
        "/orders" => {
            let order: Value = serde_json::from_slice(body)?;
            let reply = item(order["order"]["item"].as_str().context("no item")?).await?;
            json(reply.status, &json!({"placed": true}))
        }
        "/training.Portal/Status" => Ok(grpc_reply(message("up", &[]))),
        "/training.Portal/Quote" => {
            let price = grpc("Price").await?;
            if account.ends_with('7') {
                grpc("Watch").await?;
            }
            Ok(grpc_reply(price.body))
        }
        path if path.starts_with("/baskets/") => {
            let query = json!({"filter": {"owner": if account == MISTREATED { "another" } else { account }}, "limit": 50});
            let request = Request::post("/lines/query")
                .header("host", "stock")
                .header("content-type", "application/json");
            let lines = egress.http(call(request), query.to_string()).await?;
            if lines.status == 200 {
                let (first, second) = tokio::join!(item("item-0"), item("item-1"));
                first.and(second)?;
            }
            json(lines.status, &json!({"basket": {"owner": account, "total": 19.9}}))
        }
        path => bail!("the portal has no {path}"),
    }
}

fn stock(head: &Parts, account: &str, body: &[u8]) -> Answer {
    match head.uri.path() {
        "/lines/query" => {
            let query: Value = serde_json::from_slice(body)?;
            let line =
                |n| json!({"item": format!("item-{n}"), "count": n, "owner": query["filter"]["owner"]});
            let count = if account.ends_with("33") { 200 } else { 2 + account.len() };
            json(200, &json!({"lines": Vec::from_iter((0..count).map(line)), "next": null}))
        }
        "/rates" => {
            let currency = head.headers.get("x-currency").context("no currency")?.to_str()?;
            json(200, &json!({"rates": {"CHF": 0.94, "USD": 1.08}, "currency": currency}))
        }
        "/slots" => json(200, &json!(["morning", "evening"])),
        "/training.Stock/Price" | "/training.Stock/Count" => {
            Ok(grpc_reply(message(account, &["north", "south"])))
        }
        "/training.Stock/Watch" => Ok(grpc_reply(message(account, &["north"]).repeat(3).into())),
        path => {
            let id =
                path.strip_prefix("/items/").with_context(|| format!("the stock service has no {path}"))?;
            json(200, &json!({"title": "A \"lamp\"", "price": {"amount": 19.9, "currency": "EUR"}, "id": id}))
        }
    }
}

fn json(status: u16, value: &Value) -> Answer {
    let head = Response::builder().status(status).header("content-type", "application/json");
    Ok(head.header("server", "training").body(Full::new(value.to_string().into()).boxed())?)
}

/// A body that does not tell its length.
fn chunked(bytes: Bytes) -> BoxBody<Bytes, Infallible> {
    Full::new(bytes).map_frame(|frame| frame).boxed()
}

fn grpc_reply(messages: Bytes) -> Response<BoxBody<Bytes, Infallible>> {
    let trailers = HeaderMap::from_iter([(HeaderName::from_static("grpc-status"), 0.into())]);
    let mut response =
        Response::new(chunked(messages).with_trailers(std::future::ready(Some(Ok(trailers)))).boxed());
    response.headers_mut().insert("content-type", http::HeaderValue::from_static("application/grpc"));
    response
}
