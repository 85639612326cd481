//! The demo's four services. They know nothing of SafeNom, and pass on only their trace context.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::HOST;
use http::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpStream};

const TRACE_CONTEXT: [&str; 3] = ["traceparent", "tracestate", "baggage"];
const MAX_BODY: usize = 64 << 10;
/// Nothing empties the notes while the demo only serves.
const MAX_NOTES: usize = 64;

pub struct Reply {
    pub status: StatusCode,
    pub body: Value,
}

/// What the services saw, for the demo to show.
#[derive(Default)]
pub struct Notes {
    /// The shop's calls in the order they began, as a policy would write them, and what came back.
    pub calls: Vec<(String, Option<Reply>)>,
    /// What reached the database.
    pub at_database: Vec<String>,
}

#[derive(Clone)]
pub struct Service {
    pub name: &'static str,
    /// Its `HTTP_PROXY`.
    pub proxy: SocketAddr,
    pub notes: Arc<Mutex<Notes>>,
}

/// One request on a connection of its own. An absolute `url` makes `address` a proxy.
pub async fn send(
    address: SocketAddr,
    url: &str,
    headers: HeaderMap,
    body: Option<&Value>,
) -> anyhow::Result<(StatusCode, Bytes)> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(TcpStream::connect(address).await?)).await?;
    tokio::spawn(connection);
    let url: Uri = url.parse()?;
    let request = Request::builder()
        .method(if body.is_some() { Method::POST } else { Method::GET })
        .header(HOST, url.host().unwrap_or("localhost"));
    let mut request = request.uri(url).body(body.map(Value::to_string).unwrap_or_default())?;
    request.headers_mut().extend(headers);
    let response = sender.send_request(request).await?;
    Ok((response.status(), response.collect().await?.to_bytes()))
}

impl Service {
    pub async fn serve(self, listener: TcpListener) {
        while let Ok((tcp, _)) = listener.accept().await {
            let service = self.clone();
            let handler = service_fn(move |request| service.clone().handle(request));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(tcp), handler),
            );
        }
    }

    async fn handle(self, request: Request<Incoming>) -> anyhow::Result<Response<String>> {
        let (head, body) = request.into_parts();
        let body =
            Limited::new(body, MAX_BODY).collect().await.map_err(anyhow::Error::from_boxed)?.to_bytes();
        let body: Value = serde_json::from_slice(&body).unwrap_or_default();
        let user = head.headers.get("x-user").and_then(|user| user.to_str().ok()).unwrap_or("nobody");
        let reply = match (self.name, head.uri.path()) {
            ("shop", "/orders") if !head.headers.contains_key("x-user") => {
                json!({"offers": self.call(&head.headers, "Offers".into(), "http://ads/offers", None).await})
            }
            ("shop", "/orders") => {
                self.orders(&head.headers, user, head.uri.query().unwrap_or_default()).await
            }
            ("shop", "/cards") => self.save_card(&head.headers, user, &body).await,
            ("ads", "/offers") => json!(["socks"]),
            ("vault", "/seal") => json!({"sealed": format!("v1:{:08x}", rand::random::<u32>())}),
            ("db", "/read") => self.at_database(
                format!("a read of {}'s rows", body["owner"]),
                json!({"owner": body["owner"], "orders": ["teapot"]}),
            ),
            ("db", "/write") => {
                self.at_database(format!("a write of {}", body["value"]), json!({"written": 1}))
            }
            _ => {
                return Ok(Response::builder()
                    .status(StatusCode::NOT_FOUND)
                    .body("no such page\n".into())?);
            }
        };
        Ok(Response::builder().header("content-type", "application/json").body(format!("{reply}\n"))?)
    }

    fn at_database(&self, what: String, reply: Value) -> Value {
        let seen = &mut self.notes.lock().at_database;
        seen.extend((seen.len() < MAX_NOTES).then_some(what));
        reply
    }

    /// The bug: `?owner=` is believed.
    async fn orders(&self, inbound: &HeaderMap, user: &str, query: &str) -> Value {
        let owner = json!(query.split('&').find_map(|pair| pair.strip_prefix("owner=")).unwrap_or(user));
        let rows = self.call(
            inbound,
            format!("ReadRows(owner = {owner})"),
            "http://db/read",
            Some(json!({"owner": owner})),
        );
        let (rows, offers) =
            tokio::join!(rows, self.call(inbound, "Offers".into(), "http://ads/offers", None));
        json!({"rows": rows, "offers": offers})
    }

    /// The bug: the express path stores the wrong variable.
    async fn save_card(&self, inbound: &HeaderMap, user: &str, form: &Value) -> Value {
        let card = &form["card"];
        let vault = self
            .call(inbound, format!("Seal(plain = {card})"), "http://vault/seal", Some(json!({"plain": card})))
            .await;
        let value = if form["express"] == true { card } else { &vault["sealed"] };
        let row = json!({"owner": user, "value": value});
        self.call(
            inbound,
            format!("WriteRow(owner = {}, value = {value})", row["owner"]),
            "http://db/write",
            Some(row),
        )
        .await;
        json!({"saved": true})
    }

    /// Like many real services, it swallows errors.
    async fn call(&self, inbound: &HeaderMap, event: String, url: &str, body: Option<Value>) -> Value {
        let context = inbound.iter().filter(|(name, _)| TRACE_CONTEXT.contains(&name.as_str()));
        let place = {
            let calls = &mut self.notes.lock().calls;
            let place = calls.len();
            calls.extend((place < MAX_NOTES).then_some((event, None)));
            place
        };
        let sent = send(
            self.proxy,
            url,
            context.map(|(name, value)| (name.clone(), value.clone())).collect(),
            body.as_ref(),
        )
        .await;
        let Ok((status, bytes)) = sent else { return Value::Null };
        let body: Value = serde_json::from_slice(&bytes).unwrap_or_default();
        self.notes
            .lock()
            .calls
            .get_mut(place)
            .into_iter()
            .for_each(|(_, reply)| *reply = Some(Reply { status, body: body.clone() }));
        if status.is_success() { body } else { Value::Null }
    }
}
