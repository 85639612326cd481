//! What the portal's clients and its background jobs ask for, and how often.

use std::net::SocketAddr;

use anyhow::ensure;
use http::Request;
use http::request::Builder;
use serde_json::json;

use crate::client::{Client, message};
use crate::services::MISTREATED;

const OK: u16 = 200;
const GRPC_OK: u16 = 0;

pub struct Visitor {
    ingress: Client,
    /// For the portal's jobs, whose calls are made for no request.
    egress: Client,
}

impl Visitor {
    pub fn new(ingress: SocketAddr, egress: SocketAddr) -> Visitor {
        Visitor { ingress: Client::new(ingress), egress: Client::new(egress) }
    }

    /// The periods have no common factor, so that every kind of request meets every kind of client.
    pub async fn visit(&self, number: usize) -> anyhow::Result<()> {
        let (Visitor { ingress, egress }, account) = (self, format!("account-{}", number % 997));
        let page = |request: Builder| as_browser(request, number, &account);
        let call = |method: &str| {
            let request = Request::post(format!("http://{method}")).header("x-account", &account);
            let request =
                if number.is_multiple_of(3) { request.header("grpc-timeout", "20S") } else { request };
            traced(request.header("user-agent", "grpc-go/1.70"), number)
        };
        let job = |path: &str| Request::get(path).header("host", "stock").header("x-currency", "EUR");
        let ask = message(&account, &["lamp"]);
        let (reply, expected) = match number % 19 {
            0 if number % 23 == 1 => {
                (ingress.http(as_browser(Request::get("/baskets/1"), number, MISTREATED), "").await?, 403)
            }
            0 => (ingress.http(page(Request::get(format!("/baskets/{number}"))), "").await?, OK),
            1 => {
                let order = json!({"order": {"item": format!("item-{number}"), "count": 2}, "gift": false});
                let request = page(Request::post("/orders")).header("content-type", "application/json");
                (ingress.http(request, order.to_string()).await?, OK)
            }
            2..=5 => (ingress.http(page(Request::get("/me")), "").await?, OK),
            6 if number.is_multiple_of(5) => (ingress.http(page(Request::get("/app.js")), "").await?, OK),
            6 | 7 => (ingress.http(page(Request::get("/news?page=2")), "").await?, OK),
            8 | 9 => (egress.http(job("/rates"), "").await?, OK),
            10 => (egress.http(job("/slots"), "").await?, OK),
            11..=13 => (ingress.grpc(call("portal/training.Portal/Quote"), ask).await?, GRPC_OK),
            14 | 15 => (ingress.grpc(call("portal/training.Portal/Status"), ask).await?, GRPC_OK),
            _ => (egress.grpc(call("stock/training.Stock/Count"), ask).await?, GRPC_OK),
        };
        ensure!(reply.status == expected, "the status is {}, not {expected}: {:?}", reply.status, reply.body);
        Ok(())
    }
}

fn as_browser(request: Builder, number: usize, account: &str) -> Builder {
    let request = request
        .header("host", "portal")
        .header("user-agent", "Mozilla/5.0 (X11; Linux x86_64)")
        .header("accept", "application/json")
        .header("cookie", format!("theme=dark; account={account}"))
        .header("x-account", account);
    let request = if number.is_multiple_of(29) { request.header("connection", "close") } else { request };
    traced(request, number)
}

fn traced(request: Builder, number: usize) -> Builder {
    let traceparent = format!("00-{:032x}-00f067aa0ba902b7-01", number + 1);
    match number % 4 {
        0 => request.header("traceparent", traceparent).header("baggage", "plan=free"),
        1 => request.header("traceparent", traceparent).header("x-request-id", format!("request-{number}")),
        _ => request,
    }
}
