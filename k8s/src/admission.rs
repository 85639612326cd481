//! The API server's side of the injector: `admission.k8s.io/v1`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::{Injection, Refusal, Settings, inject};

const API_VERSION: &str = "admission.k8s.io/v1";

#[derive(Debug)]
#[non_exhaustive]
pub struct Reviewed {
    /// The AdmissionReview to send back.
    pub answer: Value,
    /// `injected`, `skipped` or `refused`.
    pub result: &'static str,
    /// The namespace and name, for a log line.
    pub pod: String,
}

/// Answers an AdmissionReview. Pods in the `exempt` namespaces are left alone. Fails when it is not one.
pub fn review(review: &Value, settings: &Settings, exempt: &[String]) -> Result<Reviewed, Refusal> {
    let request = &review["request"];
    if review["apiVersion"] != API_VERSION
        || review["kind"] != "AdmissionReview"
        || !request["uid"].is_string()
    {
        return Err(Refusal(format!("this is not an AdmissionReview of {API_VERSION} with a request.uid")));
    }
    // A Pod that a controller makes has neither a namespace nor a name of its own yet.
    let (pod, namespace) = (&request["object"], request["namespace"].as_str().unwrap_or_default());
    let name =
        ["name", "generateName"].iter().find_map(|key| pod["metadata"][key].as_str()).unwrap_or_default();
    let is_pod =
        request["kind"]["kind"] == "Pod" && request["subResource"].as_str().is_none_or(str::is_empty);
    let applies =
        is_pod && request["operation"] == "CREATE" && !exempt.iter().any(|exempt| exempt == namespace);

    let mut response = json!({"uid": request["uid"], "allowed": true});
    let result = match if applies { inject(pod, settings) } else { Ok(Injection::default()) } {
        Err(refusal) => {
            response["allowed"] = false.into();
            response["status"] = json!({"code": 400, "message": refusal.to_string()});
            "refused"
        }
        Ok(injection) => {
            if !injection.warnings.is_empty() {
                response["warnings"] = injection.warnings.clone().into();
            }
            if injection.additions.is_empty() {
                "skipped"
            } else {
                response["patchType"] = "JSONPatch".into();
                response["patch"] = STANDARD.encode(injection.patch().to_string()).into();
                "injected"
            }
        }
    };
    Ok(Reviewed {
        answer: json!({"apiVersion": API_VERSION, "kind": "AdmissionReview", "response": response}),
        result,
        pod: format!("{namespace}/{name}"),
    })
}
