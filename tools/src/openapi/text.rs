//! JSON or YAML, as one kind of value.

use std::fmt;

use anyhow::anyhow;
use policy_lang::text::printable;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::Value as Json;
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy};

/// Of all files of a document together.
pub const MAX_BYTES: usize = 256 << 20;
/// As in JSON, whose parser has this limit.
const MAX_DEPTH: usize = 128;
const MAX_YAML_VALUES: usize = 20_000_000;

pub fn parse(text: &str) -> anyhow::Result<Json> {
    let as_json = text.trim_start().starts_with(['{', '[']).then(|| serde_json::from_str(text));
    let json_error = match as_json {
        Some(Ok(value)) => return Ok(value),
        Some(Err(error)) => Some(error),
        None => None,
    };
    let options = serde_saphyr::options! {
        // OpenAPI is YAML 1.2, where a parameter may be named `on` or `y`.
        strict_booleans: true,
        duplicate_keys: DuplicateKeyPolicy::LastWins,
        non_finite_float_policy: NonFiniteFloatPolicy::AsString,
        with_snippet: false,
        budget: serde_saphyr::budget! {
            max_events: 2 * MAX_YAML_VALUES,
            max_nodes: MAX_YAML_VALUES,
            max_depth: MAX_DEPTH,
            max_total_scalar_bytes: MAX_BYTES,
            enforce_alias_anchor_ratio: false,
        },
    };
    match (serde_saphyr::from_str_with_options(text, options), json_error) {
        (Ok(Yaml(value)), _) => Ok(value),
        (Err(_), Some(error)) => Err(anyhow!("it is not JSON: {error}")),
        (Err(error), None) => match printable(&error.to_string()).split_once("budget breached: ") {
            Some((_, limit)) => Err(anyhow!("its YAML is past a limit: {limit}")),
            None => Err(anyhow!("it is neither JSON nor YAML: {}", printable(&error.to_string()))),
        },
    }
}

/// A JSON value would refuse an integer beyond 64 bits, which documents have as a `maximum`. This rounds it.
struct Yaml(Json);

impl<'de> Deserialize<'de> for Yaml {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Yaml, D::Error> {
        deserializer.deserialize_any(YamlVisitor).map(Yaml)
    }
}

struct YamlVisitor;

impl<'de> Visitor<'de> for YamlVisitor {
    type Value = Json;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value that JSON can hold")
    }

    fn visit_unit<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_none<E>(self) -> Result<Json, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_i128<E>(self, value: i128) -> Result<Json, E> {
        Ok((value as f64).into())
    }

    fn visit_u128<E>(self, value: u128) -> Result<Json, E> {
        Ok((value as f64).into())
    }

    fn visit_f64<E>(self, value: f64) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Json, E> {
        Ok(value.into())
    }

    fn visit_bytes<E>(self, value: &[u8]) -> Result<Json, E> {
        Ok(String::from_utf8_lossy(value).into())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Json, A::Error> {
        let mut array = Vec::new();
        while let Some(Yaml(item)) = items.next_element()? {
            array.push(item);
        }
        Ok(array.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Json, A::Error> {
        let mut object = serde_json::Map::new();
        while let Some((Yaml(key), Yaml(value))) = members.next_entry()? {
            object.insert(key.as_str().map_or_else(|| key.to_string(), str::to_owned), value);
        }
        Ok(object.into())
    }
}
