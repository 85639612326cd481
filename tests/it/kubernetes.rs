//! The Kubernetes commands, as far as they go without a cluster. `tests/cluster` has the rest.

use safenom_k8s::Manifest;
use serde_json::{Value, json};

use crate::support::mesh::OWN_ROWS;
use crate::support::process::{Finished, Folder, TOOL};

fn spec_of(printed: &Finished) -> Value {
    assert_eq!(printed.code, 0, "{printed:?}");
    Manifest::parse(&printed.out).unwrap().to_json()["spec"].clone()
}

#[test]
fn a_bundle_has_every_import_by_its_path_from_the_folder_that_holds_them_all() {
    let folder = Folder::with_policy("");
    let policy = "import \"../proto/bank/v1/bank.proto\"\r\n# zoë: yes  \napi Pay = grpc \"Bank/Pay\"\n\n";
    let bank = r#"syntax = "proto3"; import "money/sum.proto"; service Bank { rpc Pay(Sum) returns (Sum); }"#;
    let sum = r#"syntax = "proto3"; message Sum { string to = 1; }"#;
    folder.write("repo/policies/bank.snom", policy);
    folder.write("repo/proto/bank/v1/bank.proto", bank);
    folder.write("repo/proto/money/sum.proto", sum);
    folder.write("repo/proto/unused.proto", "");
    let files =
        json!({"policies/bank.snom": policy, "proto/bank/v1/bank.proto": bank, "proto/money/sum.proto": sum});
    assert_eq!(
        spec_of(&folder.safenom("bundle repo/policies --name bank --mode log")),
        json!({"files": files, "mode": "log"})
    );
}

#[test]
fn a_bundle_may_need_apis_of_the_cluster_but_nothing_else_may_be_wrong() {
    let needy = Folder::with_policy("policy p { call Orders ret Orders }").safenom("bundle p.snom --name p");
    assert!(spec_of(&needy)["files"]["p.snom"].is_string() && needy.err.contains("no API named `Orders`"));
    let cases = [
        ("policy {", "p", "p.snom:1:8"),
        ("import \"none.proto\"", "p", "cannot import"),
        (OWN_ROWS, "Own_Rows", "lower-case"),
    ];
    for (policy, name, cause) in cases {
        let refused = Folder::with_policy(policy).safenom(&format!("bundle p.snom --name {name}"));
        assert!(refused.code == 2 && refused.out.is_empty() && refused.err.contains(cause), "{refused:?}");
    }
}

#[test]
fn with_no_cluster_a_command_says_so() {
    let folder = Folder::with_policy("");
    for command in ["status", "rotate-key"] {
        let failed = Finished::of(folder.command(TOOL, command).args(["--kubeconfig", "none"]));
        assert!(failed.code == 2 && failed.err.contains("cannot find a cluster"), "{failed:?}");
    }
}
