//! The requests that curl would send for its arguments.

use anyhow::{Context, bail, ensure};
use base64::prelude::*;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use policy_lang::text::quoted;

use super::flags::{self, Flag};
use super::multipart::{self, Multipart};
use super::shell::Word;
use super::{Exchange, ReadFile};
use crate::message::Request;

/// What the flags of one command add up to.
#[derive(Default)]
struct Command {
    method: Option<String>,
    urls: Vec<String>,
    target: Option<String>,
    /// The lines after `-H`.
    given_headers: Vec<String>,
    /// The headers that other flags stand for. One after `-H` goes first.
    implied_headers: Vec<(&'static str, String)>,
    cookies: Vec<String>,
    data: Option<Vec<u8>>,
    form: Option<Multipart>,
    upload: Option<Upload>,
    query: Vec<String>,
    is_json: bool,
    puts_data_in_query: bool,
    asks_for_head: bool,
    has_globs_off: bool,
    has_proxy: bool,
}

struct Upload {
    name: String,
    contents: Vec<u8>,
}

/// One for each URL among `words`, which may begin with `curl`.
pub fn exchanges(words: &[Word], read: ReadFile) -> anyhow::Result<Vec<Exchange>> {
    let words = match words.split_first() {
        Some((first, rest)) if is_curl(first) => rest,
        _ => words,
    };
    let mut command = Command::default();
    for flag in flags::parse(words)? {
        command.take(&flag, read).with_context(|| format!("curl's --{}", flag.name))?;
    }
    ensure!(!command.urls.is_empty(), "there is no URL");
    let bodies = [command.data.is_some(), command.form.is_some(), command.upload.is_some()];
    ensure!(bodies.iter().filter(|&&is_given| is_given).count() <= 1, "curl takes only one of -d, -F and -T");
    command.urls.iter().map(|url| command.exchange(url)).collect()
}

pub fn is_curl(word: &[u8]) -> bool {
    matches!(word, b"curl" | b"curl.exe") || word.ends_with(b"/bin/curl")
}

impl Command {
    fn take(&mut self, Flag { name, value }: &Flag, read: ReadFile) -> anyhow::Result<()> {
        let text = String::from_utf8_lossy(value).into_owned();
        let contents = || text.strip_prefix('@').map_or_else(|| Ok(value.clone()), read);
        match *name {
            "url" => self.urls.push(text),
            "request" => self.method = Some(text),
            "request-target" => self.target = Some(text),
            "header" if text.starts_with('@') => {
                self.given_headers.extend(String::from_utf8_lossy(&contents()?).lines().map(str::to_owned));
            }
            "header" => self.given_headers.push(text),
            "data" | "data-ascii" if text.starts_with('@') => {
                let mut joined = contents()?;
                joined.retain(|byte| !b"\r\n\0".contains(byte));
                self.add_data(b"&", &joined);
            }
            "data" | "data-ascii" | "data-raw" => self.add_data(b"&", value),
            "data-binary" => self.add_data(b"&", &contents()?),
            "data-urlencode" => self.add_data(b"&", url_encoded(&text, read)?.as_bytes()),
            "json" => {
                self.add_data(b"", &contents()?);
                self.is_json = true;
            }
            "url-query" => match text.strip_prefix('+') {
                Some(encoded) => self.query.push(encoded.to_owned()),
                None => self.query.push(url_encoded(&text, read)?),
            },
            "form" => self.form.get_or_insert_default().add(&text, read)?,
            "form-string" => self.form.get_or_insert_default().add_literal(&text)?,
            "upload-file" => self.upload = Some(Upload { contents: read(&text)?, name: text }),
            "cookie" if text.contains('=') => self.cookies.push(text),
            "cookie" => ensure!(text.is_empty(), "a cookie jar is not read: write `-b name=value`"),
            "user" => self.imply("authorization", basic(&text)),
            "oauth2-bearer" => self.imply("authorization", format!("Bearer {text}")),
            "user-agent" => self.imply("user-agent", text),
            "referer" => self.imply("referer", text.trim_end_matches(";auto").to_owned()),
            "range" => self.imply("range", format!("bytes={text}")),
            "compressed" => self.imply("accept-encoding", "deflate, gzip, br, zstd".to_owned()),
            "get" => self.puts_data_in_query = true,
            "head" => self.asks_for_head = true,
            "globoff" => self.has_globs_off = true,
            "proxy" => self.has_proxy = !text.is_empty(),
            _ => {}
        }
        Ok(())
    }

    fn imply(&mut self, name: &'static str, value: String) {
        self.implied_headers.push((name, value));
    }

    fn add_data(&mut self, separator: &[u8], piece: &[u8]) {
        let data = self.data.get_or_insert_default();
        if !data.is_empty() {
            data.extend(separator);
        }
        data.extend(piece);
    }

    fn exchange(&self, written: &str) -> anyhow::Result<Exchange> {
        let (mut url, mut notes) = (written.to_owned(), Vec::new());
        if !self.has_globs_off {
            if url.replace("\\{", "").contains('{') {
                notes.push(
                    "curl expands `{…}` in a URL unless -g is given. Here it is taken as text".to_owned(),
                );
            }
            for bracket in ["[", "]", "{", "}"] {
                url = url.replace(&format!("\\{bracket}"), bracket);
            }
        }
        let url = Url::parse(&url)?;
        let body = match (&self.data, &self.form, &self.upload) {
            (Some(data), ..) if !self.puts_data_in_query => Some(data.clone()),
            (_, Some(form), _) => Some(form.body()),
            (.., upload) => upload.as_ref().map(|upload| upload.contents.clone()),
        };
        let method = match &self.method {
            Some(method) => method,
            None if self.asks_for_head => "HEAD",
            None if self.upload.is_some() => "PUT",
            None if body.is_some() => "POST",
            None => "GET",
        };
        // Only a proxy is told the URL's host. Anyone else sees just the `Host` header.
        let origin = if self.has_proxy && !url.host.is_empty() {
            format!("http://{}", url.host)
        } else {
            String::new()
        };
        let request = Request {
            method: method.to_owned(),
            url: self.target.clone().unwrap_or_else(|| origin + &self.target_of(&url)),
            headers: self.headers(&url, body.as_deref()),
            body: body.unwrap_or_default(),
            ..Request::default()
        };
        Ok(Exchange { request, response: None, notes })
    }

    fn target_of(&self, url: &Url) -> String {
        let mut target = url.path.to_owned();
        if let (Some(upload), true) = (&self.upload, target.ends_with('/')) {
            target.extend(percent_encode(
                upload.name.rsplit('/').next().unwrap_or_default().as_bytes(),
                RESERVED,
            ));
        }
        let added = match &self.data {
            Some(data) if self.puts_data_in_query => String::from_utf8_lossy(data).into_owned(),
            _ => self.query.join("&"),
        };
        let query: Vec<&str> = [url.query, &added].into_iter().filter(|part| !part.is_empty()).collect();
        if query.is_empty() { target } else { format!("{target}?{}", query.join("&")) }
    }

    fn headers(&self, url: &Url, body: Option<&[u8]>) -> Vec<(String, String)> {
        // Of two with one name, the later one counts. An empty one is not sent.
        let mut own = vec![
            ("host", url.host.to_owned()),
            ("user-agent", "curl".to_owned()),
            ("accept", if self.is_json { "application/json" } else { "*/*" }.to_owned()),
            ("cookie", self.cookies.join("; ")),
            ("content-length", body.map(|body| body.len().to_string()).unwrap_or_default()),
        ];
        own.extend(
            url.user.map(|user| ("authorization", basic(&percent_decode_str(user).decode_utf8_lossy()))),
        );
        if self.is_json {
            own.push(("content-type", "application/json".to_owned()));
        } else if self.form.is_some() {
            own.push(("content-type", "multipart/form-data".to_owned()));
        } else if self.data.is_some() && body.is_some() {
            own.push(("content-type", "application/x-www-form-urlencoded".to_owned()));
        }
        own.extend(self.implied_headers.iter().cloned());
        let mut own = std::collections::BTreeMap::from_iter(own);

        let mut headers = Vec::new();
        for line in &self.given_headers {
            // `Name:` takes one of curl's own headers out, and `Name;` sends an empty one.
            if let Some((name, value)) = line.split_once(':').filter(|(name, _)| !name.is_empty()) {
                own.remove(name.to_ascii_lowercase().as_str());
                if !value.trim().is_empty() {
                    headers.push((name.to_owned(), value.trim().to_owned()));
                }
            } else if let Some(name) = line.strip_suffix(';') {
                own.remove(name.to_ascii_lowercase().as_str());
                headers.push((name.to_owned(), String::new()));
            }
        }
        own.retain(|_, value| !value.is_empty());
        headers.extend(own.into_iter().map(|(name, value)| (name.to_owned(), value)));
        for (name, value) in &mut headers {
            if self.form.is_some() && name.eq_ignore_ascii_case("content-type") {
                *value += &format!("; boundary={}", multipart::BOUNDARY);
            }
        }
        headers
    }
}

struct Url<'u> {
    user: Option<&'u str>,
    /// With its port, unless that goes without saying. Empty for a bare path, which curl itself would not take.
    host: &'u str,
    path: &'u str,
    query: &'u str,
}

impl Url<'_> {
    fn parse(text: &str) -> anyhow::Result<Url<'_>> {
        let text = text.split('#').next().unwrap_or(text);
        let with_scheme = text.split_once("://").filter(|(scheme, _)| !scheme.contains(['/', '?']));
        let (scheme, rest) = with_scheme.unwrap_or(("http", text));
        let usual_port = match scheme.to_ascii_lowercase().as_str() {
            "http" | "ws" => ":80",
            "https" | "wss" => ":443",
            _ => bail!("{} is not an HTTP URL", quoted(text)),
        };
        let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
        let (user, host) =
            authority.rsplit_once('@').map_or((None, authority), |(user, host)| (Some(user), host));
        ensure!(
            !["GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS"].contains(&text),
            "curl would take {text} for a host: write `-X {text}`"
        );
        ensure!(!text.is_empty() && !host.contains([' ', '{', '"']), "{} is not a URL", quoted(text));
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let path = if path.is_empty() { "/" } else { path };
        Ok(Url { user, host: host.strip_suffix(usual_port).unwrap_or(host), path, query })
    }
}

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

fn basic(user: &str) -> String {
    let colon = if user.contains(':') { "" } else { ":" };
    format!("Basic {}", BASE64_STANDARD.encode(format!("{user}{colon}")))
}

/// `content`, `=content`, `name=content`, `@file` or `name@file`.
fn url_encoded(argument: &str, read: ReadFile) -> anyhow::Result<String> {
    let (name, content) = match (argument.split_once('='), argument.split_once('@')) {
        (Some((name, content)), _) => (name, content.into()),
        (None, Some((name, file))) => (name, read(file)?),
        (None, None) => ("", argument.into()),
    };
    let encoded = percent_encode(&content, RESERVED).to_string().replace("%20", "+");
    Ok(if name.is_empty() { encoded } else { format!("{name}={encoded}") })
}
