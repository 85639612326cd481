//! The API server's side of the injector: `admission.k8s.io/v1`.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use serde_json::{Value, json};

use crate::injector::inject_in;
use crate::recheck::recheck;
use crate::surroundings::Surroundings;
use crate::{Refusal, Settings, items};

const API_VERSION: &str = "admission.k8s.io/v1";

#[derive(Debug)]
#[non_exhaustive]
pub struct Reviewed {
    /// The AdmissionReview to send back.
    pub answer: Value,
    /// `injected`, `skipped` or `refused`, and for a `Policy` also `accepted`.
    pub result: &'static str,
    /// The namespace and name, for a log line.
    pub pod: String,
}

/// Answers an AdmissionReview. Pods in the `exempt` namespaces are left alone. Fails when it is not one.
pub fn review(review: &Value, settings: &Settings, exempt: &[String]) -> Result<Reviewed, Refusal> {
    let request = Request::of(review)?;
    if !request.makes_pod(exempt) {
        return Ok(request.allow("skipped", &[], &[]));
    }
    Ok(request.inject(settings, &Surroundings::default()))
}

/// The `request` of an AdmissionReview.
pub(crate) struct Request<'r>(pub &'r Value);

impl<'r> Request<'r> {
    pub fn of(review: &'r Value) -> Result<Request<'r>, Refusal> {
        let request = &review["request"];
        if review["apiVersion"] != API_VERSION
            || review["kind"] != "AdmissionReview"
            || !request["uid"].is_string()
        {
            return Err(Refusal(format!(
                "this is not an AdmissionReview of {API_VERSION} with a request.uid"
            )));
        }
        Ok(Request(request))
    }

    /// From the request, since a Pod that a ReplicaSet or Job makes has no `metadata.namespace` yet.
    pub fn namespace(&self) -> &'r str {
        self.0["namespace"].as_str().unwrap_or_default()
    }

    pub fn makes_pod(&self, exempt: &[String]) -> bool {
        self.0["kind"]["kind"] == "Pod"
            && self.0["subResource"].as_str().is_none_or(str::is_empty)
            && self.0["operation"] == "CREATE"
            && !exempt.iter().any(|exempt| exempt == self.namespace())
    }

    pub fn inject(&self, settings: &Settings, surroundings: &Surroundings) -> Reviewed {
        let pod = &self.0["object"];
        match inject_in(pod, settings, surroundings) {
            Ok(injection) if injection.additions.is_empty() => match recheck(pod) {
                Ok(repairs) => self.allow("skipped", &repairs, &injection.warnings),
                Err(refusal) => self.refuse(&refusal.0),
            },
            Ok(injection) => {
                let patch: Vec<Value> = items(&injection.patch()).cloned().collect();
                self.allow("injected", &patch, &injection.warnings)
            }
            Err(refusal) => self.refuse(&refusal.0),
        }
    }

    pub fn allow(&self, result: &'static str, patch: &[Value], warnings: &[String]) -> Reviewed {
        let mut response = json!({"uid": self.0["uid"], "allowed": true});
        if !warnings.is_empty() {
            response["warnings"] = warnings.into();
        }
        if !patch.is_empty() {
            response["patchType"] = "JSONPatch".into();
            response["patch"] = STANDARD.encode(json!(patch).to_string()).into();
        }
        self.answer(result, response)
    }

    pub fn refuse(&self, message: &str) -> Reviewed {
        let status = json!({"code": 400, "message": message});
        self.answer("refused", json!({"uid": self.0["uid"], "allowed": false, "status": status}))
    }

    fn answer(&self, result: &'static str, response: Value) -> Reviewed {
        let metadata = &self.0["object"]["metadata"];
        let names = [&metadata["name"], &metadata["generateName"], &self.0["name"]];
        Reviewed {
            answer: json!({"apiVersion": API_VERSION, "kind": "AdmissionReview", "response": response}),
            result,
            pod: format!(
                "{}/{}",
                self.namespace(),
                names.into_iter().find_map(Value::as_str).unwrap_or_default()
            ),
        }
    }
}
