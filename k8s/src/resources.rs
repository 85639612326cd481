//! The CPU and memory of the added containers.
//!
//! They follow the Pod's own containers, so that a Pod that fitted its namespace still does, in the same QoS class.
//! A quota on limits, for one, needs a limit on every container, and we can tell so from the others having one.

use serde_json::{Value, json};

use crate::{all_containers, items};

struct Resource {
    name: &'static str,
    request: &'static str,
    /// For a Pod whose own containers all have a limit.
    limit: &'static str,
    /// Request and limit at once, for a Guaranteed Pod. Less than `limit`, since the node sets it all aside.
    guaranteed: &'static str,
}

const RESOURCES: [Resource; 2] = [
    Resource { name: "cpu", request: "50m", limit: "500m", guaranteed: "200m" },
    Resource { name: "memory", request: "32Mi", limit: "128Mi", guaranteed: "128Mi" },
];

/// A quantity as it was written, with its value.
#[derive(Clone)]
struct Amount {
    text: String,
    value: f64,
}

impl Amount {
    fn parse(text: &str) -> Option<Amount> {
        Some(Amount { text: text.to_owned(), value: quantity(text)? })
    }

    /// YAML has `cpu: 1` as a number.
    fn of(json: &Value) -> Option<Amount> {
        json.as_str().map_or_else(|| Amount::parse(&json.as_number()?.to_string()), Amount::parse)
    }
}

impl Resource {
    /// `value` in whole millicores or bytes.
    fn amount(&self, value: f64, round: fn(f64) -> f64) -> Option<Amount> {
        let cpu = || format!("{}m", round((value * 1e6).round() / 1e3));
        Amount::parse(&if self.name == "cpu" { cpu() } else { round(value).to_string() })
    }

    fn of(&self, container: &Value, bound: &str) -> Option<Amount> {
        Amount::of(&container["resources"][bound][self.name]).filter(|amount| amount.value > 0.0)
    }

    /// A missing request is taken to be the limit.
    fn is_guaranteed_in(&self, container: &Value) -> bool {
        let request = self.of(container, "requests");
        self.of(container, "limits").is_some_and(|limit| request.is_none_or(|own| own.value == limit.value))
    }

    /// What the limits of the Pod's lasting containers leave of `most`.
    fn room(&self, spec: &Value, most: f64) -> Option<Amount> {
        let sidecars = items(&spec["initContainers"]).filter(|init| init["restartPolicy"] == "Always");
        let limits = items(&spec["containers"]).chain(sidecars).filter_map(|own| self.of(own, "limits"));
        let left = most - limits.map(|limit| limit.value).sum::<f64>();
        self.amount(left, f64::floor).filter(|left| left.value > 0.0)
    }
}

/// Whether `name` and `value` are an annotation that only repeats what the sidecar asks for anyway.
pub(crate) fn is_usual_request(name: &str, value: &str) -> bool {
    RESOURCES.iter().any(|usual| name.strip_suffix("-request") == Some(usual.name) && value == usual.request)
}

/// `chosen` has the `requests` and `limits` that were set by hand, and `ranges` the namespace's LimitRanges.
pub(crate) fn for_sidecar(spec: &Value, chosen: &Value, ranges: &[Value]) -> Result<Value, String> {
    let sets_any = |owner: &Value| {
        RESOURCES.iter().any(|each| each.of(owner, "requests").or(each.of(owner, "limits")).is_some())
    };
    // Resources of the Pod as a whole cover the sidecar too, and a BestEffort Pod has none at all.
    if chosen.is_null() && (sets_any(spec) || !all_containers(spec).any(sets_any)) {
        return Ok(json!({}));
    }
    let is_guaranteed =
        all_containers(spec).all(|own| RESOURCES.iter().all(|each| each.is_guaranteed_in(own)));
    let mut resources = json!({});
    for resource in &RESOURCES {
        let name = resource.name;
        let (chosen_request, chosen_limit) =
            (Amount::of(&chosen["requests"][name]), Amount::of(&chosen["limits"][name]));
        let mut request = chosen_request.clone().or(Amount::parse(resource.request));
        if let (Some(request), Some(limit)) = (&request, &chosen_limit)
            && request.value > limit.value
        {
            let request = &request.text;
            return Err(format!(
                "safenom.io/{name}-limit is below the request of {request:?}: set safenom.io/{name}-request too"
            ));
        }
        let mut limit = chosen_limit;
        if is_guaranteed {
            limit = limit.or(chosen_request).or(Amount::parse(resource.guaranteed));
            request.clone_from(&limit);
        } else if limit.is_none() && all_containers(spec).all(|own| resource.of(own, "limits").is_some()) {
            limit = Amount::parse(resource.limit);
            raise(&mut limit, request.clone());
        }
        fit_ranges(resource, spec, ranges, &mut request, &mut limit);
        for (bound, amount) in [("requests", request), ("limits", limit)] {
            if let Some(amount) = amount {
                resources[bound][name] = amount.text.into();
            }
        }
    }
    Ok(resources)
}

fn fit_ranges(
    resource: &Resource,
    spec: &Value,
    ranges: &[Value],
    request: &mut Option<Amount>,
    limit: &mut Option<Amount>,
) {
    let rules = |kind: &'static str, bound: &'static str| {
        let rules = ranges.iter().flat_map(|range| items(&range["spec"]["limits"]));
        let of_kind = rules.filter(move |rule| rule["type"] == kind);
        of_kind.filter_map(move |rule| Amount::of(&rule[bound][resource.name]))
    };
    let room_in_pod = rules("Pod", "max").filter_map(|most| resource.room(spec, most.value));
    for most in rules("Container", "max").chain(room_in_pod) {
        lower(request, &most);
        lower(limit, &most);
    }
    for least in rules("Container", "min") {
        raise(request, Some(least.clone()));
        raise(limit, Some(least));
    }
    for ratio in rules("Container", "maxLimitRequestRatio").chain(rules("Pod", "maxLimitRequestRatio")) {
        let least = limit.as_ref().and_then(|limit| resource.amount(limit.value / ratio.value, f64::ceil));
        raise(request, least);
    }
}

fn raise(amount: &mut Option<Amount>, least: Option<Amount>) {
    if let (Some(amount), Some(least)) = (amount, least)
        && amount.value < least.value
    {
        *amount = least;
    }
}

fn lower(amount: &mut Option<Amount>, most: &Amount) {
    if let Some(amount) = amount
        && amount.value > most.value
    {
        amount.clone_from(most);
    }
}

pub(crate) fn quantity(text: &str) -> Option<f64> {
    let (number, suffix) =
        text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
    let power_in =
        |suffixes: [&str; 7]| suffixes.iter().position(|known| *known == suffix).map(|power| power as i32);
    let scale = match (
        power_in(["", "k", "M", "G", "T", "P", "E"]),
        power_in(["", "Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]),
    ) {
        (Some(power), _) => 1000f64.powi(power),
        (_, Some(power)) => 1024f64.powi(power),
        _ if suffix == "m" => 0.001,
        _ => 10f64.powi(suffix.strip_prefix(['e', 'E'])?.parse().ok()?),
    };
    Some(number.parse::<f64>().ok()? * scale)
}
