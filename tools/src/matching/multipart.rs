//! The multipart body that curl's `-F` makes.

use anyhow::{Context, bail, ensure};

use super::ReadFile;

/// curl's is random. No value is likely to hold this one either.
pub const BOUNDARY: &str = "------------------------5afe0d1c7b3e9a42";

#[derive(Default)]
pub struct Multipart(Vec<u8>);

#[derive(Default)]
pub struct Part {
    pub name: String,
    pub file_name: Option<String>,
    pub media_type: Option<String>,
    pub contents: Vec<u8>,
}

impl Multipart {
    /// `name=text`, `name=@file` or `name=<file`, each with any of `;type=…` and `;filename=…`.
    pub fn add(&mut self, argument: &str, read: ReadFile) -> anyhow::Result<()> {
        let (name, value) = argument.split_once('=').context("write `name=value`")?;
        ensure!(!value.starts_with('('), "parts inside parts are not read");
        let (first, mut rest) = word(value.strip_prefix(['@', '<']).unwrap_or(value));
        let mut part = Part {
            name: name.to_owned(),
            file_name: first.rsplit('/').next().filter(|_| value.starts_with('@')).map(str::to_owned),
            media_type: None,
            contents: if value.starts_with(['@', '<']) { read(&first)? } else { first.into_bytes() },
        };
        while let Some(setting) = rest.strip_prefix(';') {
            let (key, after_key) = setting.split_once('=').unwrap_or((setting, ""));
            let (value, after_value) = word(after_key);
            match (key.trim(), &mut part.media_type) {
                ("type", media_type) => *media_type = Some(value),
                ("filename", _) => part.file_name = Some(value),
                ("encoder", _) => bail!("`;encoder=` is not read"),
                ("headers", _) | (_, None) => {}
                (parameter, Some(media_type)) => *media_type += &format!(";{parameter}={value}"),
            }
            rest = after_value;
        }
        self.push(&part);
        Ok(())
    }

    /// `name=text`, where nothing in the text has a meaning.
    pub fn add_literal(&mut self, argument: &str) -> anyhow::Result<()> {
        let (name, text) = argument.split_once('=').context("write `name=value`")?;
        self.push(&Part { name: name.to_owned(), contents: text.into(), ..Part::default() });
        Ok(())
    }

    pub fn push(&mut self, part: &Part) {
        let escaped = |text: &str| text.replace('"', "%22").replace('\r', "%0D").replace('\n', "%0A");
        let mut head =
            format!("--{BOUNDARY}\r\nContent-Disposition: form-data; name=\"{}\"", escaped(&part.name));
        if let Some(file_name) = &part.file_name {
            head += &format!("; filename=\"{}\"", escaped(file_name));
        }
        if let Some(media_type) = &part.media_type {
            head += &format!("\r\nContent-Type: {media_type}");
        }
        self.0.extend([head.as_bytes(), b"\r\n\r\n", &part.contents, b"\r\n"].concat());
    }

    pub fn body(&self) -> Vec<u8> {
        [&self.0, format!("--{BOUNDARY}--\r\n").as_bytes()].concat()
    }
}

/// The text up to the next `;`, or between quotes, and what follows from that `;` on.
fn word(text: &str) -> (String, &str) {
    let text = text.trim_start();
    let up_to_semicolon = |text| str::find(text, ';').unwrap_or(str::len(text));
    if let Some(inside) = text.strip_prefix('"') {
        let (mut plain, mut rest) = (String::new(), inside.chars());
        while let Some(c) = rest.next() {
            match c {
                '"' => return (plain, &rest.as_str()[up_to_semicolon(rest.as_str())..]),
                '\\' if rest.as_str().starts_with(['\\', '"']) => plain.extend(rest.next()),
                other => plain.push(other),
            }
        }
    }
    let (plain, rest) = text.split_at(up_to_semicolon(text));
    (plain.trim_end().to_owned(), rest)
}
