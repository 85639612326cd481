//! The injector for files of YAML or JSON.

use serde_json::{Value, json};
use serde_saphyr::{DuplicateKeyPolicy, NonFiniteFloatPolicy};

use crate::injector::inject_in;
use crate::surroundings::Surroundings;
use crate::{Refusal, Settings, items, shown};

/// By API group: the kinds that have a Pod, and where.
const WORKLOADS: [(&str, &[&str], &str); 9] = [
    ("", &["Pod"], ""),
    ("", &["PodTemplate"], "/template"),
    ("", &["ReplicationController"], "/spec/template"),
    ("apps", &["Deployment", "ReplicaSet", "StatefulSet", "DaemonSet"], "/spec/template"),
    ("extensions", &["Deployment", "ReplicaSet", "DaemonSet"], "/spec/template"),
    ("batch", &["Job"], "/spec/template"),
    ("batch", &["CronJob"], "/spec/jobTemplate/spec/template"),
    ("argoproj.io", &["Rollout"], "/spec/template"),
    ("apps.openshift.io", &["DeploymentConfig"], "/spec/template"),
];

/// The documents of one file.
pub struct Manifest(Vec<Document>);

struct Document {
    value: Value,
    /// Its YAML, comments and all, for as long as it has not changed.
    written: Option<String>,
    line: usize,
}

impl Manifest {
    pub fn parse(text: &str) -> Result<Manifest, Refusal> {
        if let (true, Ok(values)) = (
            text.trim_start().starts_with('{'),
            serde_json::Deserializer::from_str(text).into_iter().collect::<Result<Vec<Value>, _>>(),
        ) {
            return Ok(Manifest(
                values.into_iter().map(|value| Document { value, written: None, line: 1 }).collect(),
            ));
        }
        // Split as kubectl does, so that a document which needs no change can stay as it is written.
        let mut pieces = vec![(1, String::new())];
        for (line, number) in text.replace("\r\n", "\n").replace('\r', "\n").split_inclusive('\n').zip(1..) {
            match (
                line.strip_prefix("---")
                    .filter(|rest| rest.starts_with(char::is_whitespace) || rest.is_empty()),
                pieces.last_mut(),
            ) {
                (None, Some((_, piece))) => piece.push_str(line),
                (Some(rest), _) if !rest.trim().is_empty() => pieces.push((number, rest.trim_start().into())),
                _ => pieces.push((number + 1, String::new())),
            }
        }
        let documents =
            pieces.into_iter().filter(|(_, piece)| !piece.trim().is_empty()).map(|(line, piece)| {
                // Kubernetes reads YAML 1.1, where a file mode such as 0644 is octal.
                let options = serde_saphyr::options! {
                    legacy_octal_numbers: true,
                    duplicate_keys: DuplicateKeyPolicy::LastWins,
                    non_finite_float_policy: NonFiniteFloatPolicy::AsString,
                    with_snippet: false,
                };
                let value = serde_saphyr::from_str_with_options(&piece, options);
                let value = value.map_err(|error| {
                    Refusal(format!(
                        "the document from line {line} on is not YAML: {}",
                        error.to_string().replace(char::is_control, " ")
                    ))
                })?;
                Ok(Document { value, written: Some(piece), line })
            });
        documents.collect::<Result<_, _>>().map(Manifest)
    }

    /// Injects every Pod and Pod template, whatever its namespace's labels. Returns the warnings.
    ///
    /// The Services, LimitRanges and Namespaces of the same manifest stand in for those of a cluster.
    pub fn inject(&mut self, settings: &Settings) -> Result<Vec<String>, Refusal> {
        let mut neighbours = Vec::new();
        for document in &self.0 {
            collect_neighbours(&document.value, "", &mut neighbours);
        }
        let (mut warnings, mut has_changed) = (Vec::new(), false);
        for document in &mut self.0 {
            if !document.value.is_null() && !document.value.is_object() {
                return Err(Refusal(format!(
                    "the document from line {} on is not a Kubernetes object",
                    document.line
                )));
            }
            if inject_object(&mut document.value, ("", ""), settings, &neighbours, &mut warnings)? {
                (document.written, has_changed) = (None, true);
            }
        }
        if !has_changed {
            warnings.push("nothing was changed: there is no Pod or Pod template that needs a sidecar".into());
        }
        Ok(warnings)
    }

    pub fn to_yaml(&self) -> Result<String, Refusal> {
        let texts = self.0.iter().map(|document| match &document.written {
            Some(text) => Ok(if text.ends_with('\n') { text.clone() } else { format!("{text}\n") }),
            None => serde_saphyr::to_string(&document.value).map_err(|error| Refusal(error.to_string())),
        });
        Ok(texts.collect::<Result<Vec<_>, _>>()?.join("---\n"))
    }

    /// One object as it is, and several as a `List`.
    pub fn to_json(&self) -> Value {
        match self
            .0
            .iter()
            .map(|document| &document.value)
            .filter(|value| !value.is_null())
            .collect::<Vec<_>>()[..]
        {
            [only] => only.clone(),
            ref items => json!({"apiVersion": "v1", "kind": "List", "items": items}),
        }
    }
}

/// An object that bears on the Pods of its namespace.
struct Neighbour {
    kind: String,
    object: Value,
}

fn collect_neighbours(object: &Value, implied_kind: &str, found: &mut Vec<Neighbour>) {
    let kind = object["kind"].as_str().unwrap_or(implied_kind);
    if let Some(item_kind) = kind.strip_suffix("List") {
        for item in items(&object["items"]) {
            collect_neighbours(item, item_kind, found);
        }
    } else if ["Namespace", "Service", "LimitRange"].contains(&kind) {
        found.push(Neighbour { kind: kind.to_owned(), object: object.clone() });
    }
}

/// An object that names no namespace may be applied in any.
fn surroundings(namespace: &Value, neighbours: &[Neighbour]) -> Surroundings {
    let mut around = Surroundings::default();
    for Neighbour { kind, object } in neighbours {
        let own = &object["metadata"]["namespace"];
        match kind.as_str() {
            "Namespace" if object["metadata"]["name"] == *namespace => around.namespace = object.clone(),
            _ if own.is_string() && namespace.is_string() && own != namespace => {}
            "Service" => around.services.push(object.clone()),
            "LimitRange" => around.limit_ranges.push(object.clone()),
            _ => {}
        }
    }
    around
}

/// Returns whether it has changed. The items of a list such as `PodList` have their type `implied`.
fn inject_object(
    object: &mut Value,
    implied: (&str, &str),
    settings: &Settings,
    neighbours: &[Neighbour],
    warnings: &mut Vec<String>,
) -> Result<bool, Refusal> {
    let text = |key: &str, implied: &str| object[key].as_str().unwrap_or(implied).to_owned();
    let (version, kind) = (text("apiVersion", implied.0), text("kind", implied.1));
    if let (Some(item_kind), Some(Value::Array(items))) = (kind.strip_suffix("List"), object.get_mut("items"))
    {
        return items.iter_mut().try_fold(false, |changed, item| {
            Ok(inject_object(item, (&version, item_kind), settings, neighbours, warnings)? || changed)
        });
    }
    let group = version.rsplit_once('/').map_or("", |(group, _)| group);
    let name =
        ["name", "generateName"].iter().find_map(|key| object["metadata"][key].as_str()).unwrap_or_default();
    let title = format!("{kind} {}", shown(name));
    let pointer = WORKLOADS
        .iter()
        .find(|(own, kinds, _)| *own == group && kinds.contains(&kind.as_str()))
        .map(|(.., pointer)| pointer);
    let namespace = object["metadata"]["namespace"].clone();
    let Some(pod) = pointer.and_then(|pointer| object.pointer_mut(pointer)) else { return Ok(false) };
    let injection = inject_in(pod, settings, &surroundings(&namespace, neighbours))
        .map_err(|refusal| Refusal(format!("{title}: {refusal}")))?;
    warnings.extend(injection.warnings.iter().map(|warning| format!("{title}: {warning}")));
    injection.apply(pod);
    Ok(!injection.additions.is_empty())
}
