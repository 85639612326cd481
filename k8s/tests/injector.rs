//! What the injector does to Pods and manifests. `tests/outside` checks the same with other programs.

#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use safenom_k8s::{Manifest, Settings, inject, review};
use serde_json::{Value, json};

fn pod(metadata: Value, spec: Value) -> Value {
    let mut pod = json!({"apiVersion": "v1", "kind": "Pod", "metadata": metadata, "spec": spec});
    pod["spec"].as_object_mut().unwrap().entry("containers").or_insert(json!([{"name": "app"}]));
    pod
}

fn injected_with(text: &str, settings: &Settings) -> Manifest {
    let mut manifest = Manifest::parse(text).unwrap();
    manifest.inject(settings).unwrap();
    manifest
}

fn injected(object: &Value) -> Value {
    injected_with(&object.to_string(), &Settings::default()).to_json()
}

fn names(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|item| item["name"].as_str().unwrap()).collect()
}

#[test]
fn the_sidecar_starts_ahead_of_all_else_and_unknown_fields_survive() {
    let before = pod(
        json!({"labels": {"app": "shop"}}),
        json!({"initContainers": [{"name": "migrate"}], "future": {"x": [1]}, "volumes": null}),
    );
    let after = injected(&before);
    assert_eq!(names(&after["spec"]["initContainers"]), ["safenom-init", "safenom-proxy", "migrate"]);
    assert_eq!(
        [&after["spec"]["future"], &after["spec"]["containers"]],
        [&before["spec"]["future"], &before["spec"]["containers"]]
    );
    let proxy = &after["spec"]["initContainers"][1];
    assert!(
        proxy["restartPolicy"] == "Always"
            && proxy["startupProbe"].is_object()
            && proxy["args"].to_string().contains("--service=shop")
    );
    assert_eq!(injected(&after), after);
    assert!(
        inject(&before, &Settings::default())
            .unwrap()
            .patch()
            .to_string()
            .contains("/metadata/labels/safenom.io~1injected")
    );

    let mut classic = Settings::default();
    classic.classic = true;
    let after = injected_with(&before.to_string(), &classic).to_json();
    assert_eq!(
        [names(&after["spec"]["initContainers"]), names(&after["spec"]["containers"])],
        [["migrate", "safenom-init"], ["app", "safenom-proxy"]]
    );
}

#[test]
fn the_sidecar_gets_a_user_that_no_container_has() {
    let spec = json!({"securityContext": {"runAsUser": 16006, "runAsNonRoot": true}, "containers": [{"name": "app", "securityContext": {"runAsUser": 16007}}]});
    let added = &injected(&pod(json!({}), spec))["spec"]["initContainers"];
    assert_eq!(
        [&added[0]["args"][1], &added[1]["securityContext"]["runAsUser"]],
        [&json!("--uid=16008"), &json!(16008)]
    );
    assert_eq!(
        [&added[0]["securityContext"]["runAsUser"], &added[0]["securityContext"]["runAsNonRoot"]],
        [&json!(0), &json!(false)]
    );
}

#[test]
fn some_pods_are_left_alone() {
    for (metadata, spec, warnings) in [
        (json!({"labels": {"safenom.io/inject": "disabled"}}), json!({}), 0),
        (json!({}), json!({"hostNetwork": true}), 1),
        (json!({}), json!({"os": {"name": "windows"}}), 1),
    ] {
        let injection = inject(&pod(metadata, spec), &Settings::default()).unwrap();
        assert_eq!((injection.additions.len(), injection.warnings.len()), (0, warnings));
    }
    let own_metrics = injected(&pod(json!({"annotations": {"prometheus.io/port": "9090"}}), json!({})));
    assert_eq!(own_metrics["metadata"]["annotations"], json!({"prometheus.io/port": "9090"}));
}

#[test]
fn annotations_reach_the_containers_and_wrong_ones_are_named() {
    let annotated = |pairs: &[(&str, &str)]| {
        pod(
            json!({"annotations": Value::from_iter(pairs.iter().map(|(name, value)| (format!("safenom.io/{name}"), *value)))}),
            json!({}),
        )
    };
    let after = injected(&annotated(&[
        ("mode", "log"),
        ("edge", "true"),
        ("policy", "own"),
        ("skip-outbound-ports", "25, 3306"),
        ("memory-limit", "1Gi"),
    ]));
    for part in [
        "--mode=log",
        "--edge",
        r#""configMap":{"name":"own"}"#,
        "--skip-outbound-ports=25,3306",
        r#""limits":{"memory":"1Gi"}"#,
    ] {
        assert!(after.to_string().contains(part), "{part}");
    }
    let wrong = [
        ("mode", "warn"),
        ("mdoe", "log"),
        ("edge", "yes"),
        ("inject", "enabled"),
        ("service", "$(SECRET)"),
        ("policy", "A_b"),
        ("skip-inbound-ports", "80 -j ACCEPT"),
        ("skip-outbound-networks", "10.0.0.0/33"),
        ("cpu-request", "lots"),
        ("memory-limit", "1Mi"),
    ];
    for (name, value) in wrong {
        let refusal = inject(&annotated(&[(name, value)]), &Settings::default()).unwrap_err().to_string();
        assert!(refusal.contains(&format!("safenom.io/{name}")), "{refusal}");
    }
    for spec in [
        json!({"containers": [{"ports": [{"containerPort": 16090}]}]}),
        json!({"volumes": [{"name": "safenom-keys"}]}),
        json!({"volumes": 1}),
        json!({"containers": []}),
    ] {
        assert!(inject(&pod(json!({}), spec), &Settings::default()).is_err());
    }
}

#[test]
fn every_workload_is_injected_in_documents_and_lists() {
    let template = json!({"spec": {"containers": [{"name": "app"}]}});
    let object = |version: &str, kind: &str| json!({"apiVersion": version, "kind": kind, "template": template, "spec": {"template": template, "jobTemplate": {"spec": {"template": template}}}});
    let kinds = [
        ("v1", "PodTemplate"),
        ("v1", "ReplicationController"),
        ("apps/v1", "Deployment"),
        ("apps/v1", "ReplicaSet"),
        ("apps/v1", "StatefulSet"),
        ("apps/v1", "DaemonSet"),
        ("batch/v1", "Job"),
        ("batch/v1", "CronJob"),
    ];
    let mut items = Vec::from(kinds.map(|(version, kind)| object(version, kind)));
    items.extend([
        json!({"apiVersion": "v1", "kind": "PodList", "items": [template]}),
        object("example.com/v1", "Job"),
    ]);
    let after = injected(&json!({"apiVersion": "v1", "kind": "List", "items": items}));
    let counts: Vec<usize> = after["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|item| item.to_string().matches("safenom-init").count())
        .collect();
    assert_eq!(counts, [1, 1, 1, 1, 1, 1, 1, 1, 1, 0]);
}

#[test]
fn yaml_keeps_its_meaning_and_other_documents_their_text() {
    let other = "# kept\nkind: ConfigMap\ndata:\n  a: |\n    --- not a new document\n";
    let pod = "kind: Pod\nspec:\n  containers: [&c {name: a, args: ['yes', '0644', '1e3', '', 'null', '12:30']}, {<<: *c, name: b}]\n  mode: 0644\n  hostPID: yes\n";
    let yaml = injected_with(
        &format!("---\n{other}--- # next\n{pod}---\n").replace('\n', "\r\n"),
        &Settings::default(),
    )
    .to_yaml()
    .unwrap();
    assert!(yaml.starts_with(&format!("{other}---\n")), "{yaml}");
    let spec = &Manifest::parse(&yaml).unwrap().to_json()["items"][1]["spec"];
    assert_eq!(
        [&spec["mode"], &spec["hostPID"], &spec["containers"][1]["args"]],
        [&json!(420), &json!(true), &json!(["yes", "0644", "1e3", "", "null", "12:30"])]
    );
    assert!(Manifest::parse("kind: A\n---\nkind: [").err().unwrap().to_string().contains("line 3"));
}

#[test]
fn a_review_goes_by_the_requests_namespace_and_operation() {
    let result = |operation: &str, namespace: &str, metadata: Value| {
        let request = json!({"uid": "u1", "kind": {"kind": "Pod"}, "operation": operation, "namespace": namespace, "object": pod(metadata, json!({}))});
        let reviewed = review(
            &json!({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "request": request}),
            &Settings::default(),
            &["kube-system".into()],
        )
        .unwrap();
        let response = &reviewed.answer["response"];
        assert_eq!(response["uid"], "u1");
        (reviewed.result, response["allowed"] == true, response["patch"].is_string())
    };
    assert_eq!(result("CREATE", "shop", json!({"generateName": "a-"})), ("injected", true, true));
    assert_eq!(result("CREATE", "kube-system", json!({})), ("skipped", true, false));
    assert_eq!(result("UPDATE", "shop", json!({})), ("skipped", true, false));
    assert_eq!(
        result("CREATE", "shop", json!({"labels": {"safenom.io/inject": "true"}})),
        ("refused", false, false)
    );
    assert!(review(&json!([]), &Settings::default(), &[]).is_err());
}

fn sidecar_of(pod: &Value) -> &Value {
    &pod["spec"]["initContainers"][1]
}

#[test]
fn the_sidecars_resources_follow_the_pods_own() {
    let resources = |annotations: Value, spec: Value| {
        sidecar_of(&injected(&pod(json!({"annotations": annotations}), spec)))["resources"].clone()
    };
    let with = |resources: Value| json!({"containers": [{"name": "app", "resources": resources}]});
    let amounts = |cpu: &str, memory: &str| json!({"cpu": cpu, "memory": memory});
    let (usual, guaranteed) = (amounts("50m", "32Mi"), with(json!({"limits": {"cpu": 1, "memory": "1Gi"}})));
    let both = |amounts: Value| json!({"requests": amounts, "limits": amounts});
    let mut of_the_whole_pod = with(json!({"requests": {"cpu": "1"}}));
    of_the_whole_pod["resources"] = json!({"limits": {"cpu": "1"}});
    let cases = [
        (json!({}), with(json!({})), json!({})),
        (json!({}), of_the_whole_pod, json!({})),
        (json!({"safenom.io/cpu-request": "1"}), with(json!({})), json!({"requests": amounts("1", "32Mi")})),
        (json!({}), with(json!({"requests": {"cpu": "1"}})), json!({"requests": usual})),
        (
            json!({}),
            with(json!({"limits": {"memory": "1Gi"}})),
            json!({"requests": usual, "limits": {"memory": "128Mi"}}),
        ),
        (json!({}), guaranteed.clone(), both(amounts("200m", "128Mi"))),
        (
            json!({"safenom.io/cpu-request": "1", "safenom.io/memory-limit": "1Gi"}),
            guaranteed,
            both(amounts("1", "1Gi")),
        ),
    ];
    for (annotations, spec, expected) in cases {
        assert_eq!(resources(annotations, spec.clone()), expected, "{spec}");
    }
}

#[test]
fn the_services_of_a_manifest_name_its_pods_and_a_pod_with_no_name_is_warned_of() {
    let service = |name: &str, namespace: &str, selector: Value| json!({"kind": "Service", "metadata": {"name": name, "namespace": namespace}, "spec": {"selector": selector}});
    let run = |objects: &[Value]| {
        let mut manifest = Manifest::parse(&json!({"kind": "List", "items": objects}).to_string()).unwrap();
        (manifest.inject(&Settings::default()).unwrap(), manifest.to_json()["items"][0].clone())
    };
    let web =
        pod(json!({"name": "web", "namespace": "a", "labels": {"tier": "web", "track": "blue"}}), json!({}));
    let (warnings, after) = run(&[
        web.clone(),
        service("frontend", "a", json!({"tier": "web"})),
        service("green", "a", json!({"tier": "web", "track": "green"})),
        service("elsewhere", "b", json!({"tier": "web"})),
        service("everything", "a", json!({})),
    ]);
    let args = sidecar_of(&after)["args"].as_array().unwrap();
    let names: Vec<&str> = args.iter().filter_map(|arg| arg.as_str()?.strip_prefix("--service=")).collect();
    assert_eq!((names, warnings), (vec!["frontend"], vec![]));

    assert!(run(&[web]).0[0].starts_with("Pod \"web\": no Service selects this Pod"));
    assert!(run(&[after]).0[0].starts_with("nothing was changed"));
}

#[test]
fn with_the_cni_plugin_nothing_is_privileged_and_pull_secrets_are_added_once() {
    let mut settings = Settings::default();
    (settings.cni, settings.pull_secrets) = (true, vec!["theirs".into(), "ours".into()]);
    let before = pod(
        json!({"annotations": {"safenom.io/skip-outbound-ports": "25"}}),
        json!({"imagePullSecrets": [{"name": "theirs"}]}),
    );
    let after = injected_with(&before.to_string(), &settings).to_json();
    assert_eq!(names(&after["spec"]["initContainers"]), ["safenom-proxy"]);
    assert_eq!(names(&after["spec"]["imagePullSecrets"]), ["theirs", "ours"]);
    let rules = "--uid=16006 --skip-outbound-ports=25";
    assert_eq!(after["metadata"]["annotations"]["sidecar.safenom.io/rules"], rules);
    assert!(after.to_string().contains(&format!("--await-rules={rules}")));
    settings.classic = true;
    assert!(inject(&before, &settings).unwrap_err().to_string().contains("needs native sidecars"));
}
