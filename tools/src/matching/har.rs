//! The requests and responses of a HAR file, as browsers and proxies save them.
//!
//! A HAR holds a body after its compression and its charset have been undone, beside the headers that still name
//! them. So those headers are brought in line with the body here.

use anyhow::Context;
use base64::prelude::*;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::Value as Json;

use super::Exchange;
use super::multipart::{self, Multipart, Part};
use crate::message::{Request, Response};

type Headers = Vec<(String, String)>;

#[derive(Deserialize)]
struct Har {
    log: Log,
}

#[derive(Deserialize)]
struct Log {
    #[serde(default)]
    creator: Json,
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    request: SavedRequest,
    response: Option<SavedResponse>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SavedRequest {
    method: String,
    url: String,
    headers: Option<Vec<Pair>>,
    cookies: Option<Vec<Pair>>,
    post_data: Option<SavedBody>,
    #[serde(default)]
    body_size: Json,
}

#[derive(Deserialize)]
struct SavedResponse {
    #[serde(default)]
    status: Json,
    headers: Option<Vec<Pair>>,
    content: Option<SavedBody>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Pair {
    name: String,
    value: Option<String>,
    file_name: Option<String>,
    content_type: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct SavedBody {
    mime_type: Option<String>,
    text: Option<String>,
    encoding: Option<String>,
    params: Option<Vec<Pair>>,
    #[serde(default)]
    size: Json,
}

/// Entries that are no HTTP, such as `data:` URLs, are left out.
pub fn exchanges(json: &str) -> anyhow::Result<Vec<Exchange>> {
    let mut har: Har = serde_json::from_str(json).context("it is not a HAR file")?;
    if har.log.creator["name"].as_str().is_some_and(|name| name.starts_with("mitmproxy")) {
        for body in har.log.entries.iter_mut().filter_map(|entry| entry.request.post_data.as_mut()) {
            undo_latin_1(body);
        }
    }
    let is_http = |entry: &Entry| {
        let url = entry.request.url.to_ascii_lowercase();
        ["http://", "https://", "ws://", "wss://", "/"].iter().any(|start| url.starts_with(start))
    };
    let entries = har.log.entries.into_iter().enumerate().filter(|(_, entry)| is_http(entry));
    entries.map(|(place, entry)| exchange(entry).with_context(|| format!("entry {}", place + 1))).collect()
}

fn exchange(Entry { request: saved, response: saved_response }: Entry) -> anyhow::Result<Exchange> {
    let (mut headers, mut notes) = (lines(saved.headers), Vec::new());
    let cookies = saved.cookies.unwrap_or_default();
    if value_of(&headers, "cookie").is_none() && !cookies.is_empty() {
        let pairs: Vec<String> = cookies.iter().map(|it| format!("{}={}", it.name, it.text())).collect();
        headers.push(("cookie".to_owned(), pairs.join("; ")));
    }
    let body = saved.post_data.unwrap_or_default().into_bytes(&mut headers)?;
    if body.is_empty() && number(&saved.body_size) > 0.0 {
        notes.push("the HAR lacks the request's body, so the fields in it are shown as absent".to_owned());
    }
    let request = Request { method: saved.method, url: saved.url, headers, body, ..Request::default() };

    // A request that got no answer is saved with the status 0 or -1.
    let status = saved_response.as_ref().map(|it| number(&it.status) as u16);
    let mut response = None;
    if let (Some(saved), Some(status @ 100..)) = (saved_response, status) {
        let (mut headers, content) = (lines(saved.headers), saved.content.unwrap_or_default());
        let had_body = number(&content.size) > 0.0;
        let body = content.into_bytes(&mut headers)?;
        if body.is_empty() && had_body {
            notes.push(
                "the HAR lacks the response's body, so the fields in it are shown as absent".to_owned(),
            );
        }
        response = Some(Response { status, headers, body, ..Response::default() });
    }
    Ok(Exchange { request, response, notes })
}

/// Some tools write numbers as text. What is missing is 0.
fn number(written: &Json) -> f64 {
    written.as_f64().or_else(|| written.as_str()?.parse().ok()).unwrap_or_default()
}

/// mitmproxy saves the bytes of a request's body as Latin-1, unless its type names a charset or implies UTF-8.
fn undo_latin_1(body: &mut SavedBody) {
    let media_type = body.mime_type.as_deref().unwrap_or_default().to_ascii_lowercase();
    let is_decoded =
        ["charset=", "json", "html", "xml", "script", "css"].iter().any(|word| media_type.contains(word));
    let bytes = body
        .text
        .as_ref()
        .and_then(|text| text.chars().map(|c| u8::try_from(c).ok()).collect::<Option<Vec<u8>>>());
    if let (Some(bytes), false, None) = (bytes, is_decoded, &body.encoding) {
        (body.text, body.encoding) = (Some(BASE64_STANDARD.encode(bytes)), Some("base64".to_owned()));
    }
}

/// Without the pseudo-headers of HTTP/2. Some tools join the lines of one header with line breaks.
fn lines(saved: Option<Vec<Pair>>) -> Headers {
    let mut headers = Headers::new();
    for pair in saved.iter().flatten().filter(|pair| !pair.name.starts_with(':')) {
        headers.extend(pair.text().split('\n').map(|line| (pair.name.clone(), line.trim().to_owned())));
    }
    headers
}

fn value_of<'h>(headers: &'h Headers, name: &str) -> Option<&'h str> {
    headers.iter().find(|(own, _)| own.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
}

fn set_media_type(headers: &mut Headers, media_type: String) {
    headers.retain(|(name, _)| !name.eq_ignore_ascii_case("content-type"));
    headers.push(("content-type".to_owned(), media_type));
}

impl Pair {
    fn text(&self) -> &str {
        self.value.as_deref().unwrap_or_default()
    }
}

impl SavedBody {
    fn into_bytes(self, headers: &mut Headers) -> anyhow::Result<Vec<u8>> {
        let media_type =
            value_of(headers, "content-type").map(str::to_owned).or(self.mime_type).unwrap_or_default();
        let (text, params) = (self.text.unwrap_or_default(), self.params.unwrap_or_default());
        let (bytes, media_type) = if self.encoding.is_some_and(|name| name.eq_ignore_ascii_case("base64")) {
            let digits: String = text.split_whitespace().collect();
            (
                BASE64_STANDARD.decode(digits).context("a body is not the base64 that it says it is")?,
                media_type,
            )
        } else if !text.is_empty() || params.is_empty() {
            let is_charset = |parameter: &&str| parameter.trim().to_ascii_lowercase().starts_with("charset=");
            let other_charset = media_type
                .split(';')
                .find(is_charset)
                .filter(|it| !it.to_ascii_lowercase().contains("utf-8"));
            (
                text.into_bytes(),
                other_charset.map_or(media_type.clone(), |it| media_type.replace(it, " charset=utf-8")),
            )
        } else if media_type.to_ascii_lowercase().starts_with("multipart/") {
            (multipart_of(params), format!("multipart/form-data; boundary={}", multipart::BOUNDARY))
        } else {
            let encoded = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
            let pairs: Vec<String> = params
                .iter()
                .map(|pair| format!("{}={}", encoded(&pair.name), encoded(pair.text())))
                .collect();
            (pairs.join("&").into_bytes(), media_type)
        };
        if !media_type.is_empty() && !bytes.is_empty() {
            set_media_type(headers, media_type);
        }
        let is_still_gzipped = bytes.starts_with(&[0x1F, 0x8B]);
        headers.retain(|(name, _)| is_still_gzipped || !name.eq_ignore_ascii_case("content-encoding"));
        Ok(bytes)
    }
}

fn multipart_of(params: Vec<Pair>) -> Vec<u8> {
    let mut form = Multipart::default();
    for Pair { name, value, file_name, content_type } in params {
        form.push(&Part {
            name,
            file_name,
            media_type: content_type,
            contents: value.unwrap_or_default().into(),
        });
    }
    form.body()
}
