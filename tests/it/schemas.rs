//! Protobuf as teams keep it. `tests/outside/test_editions.py` compares editions with protoc's.

use policy_lang::{Program, Source};
use serde_json::{Value, json};

use crate::support::http::Server;
use crate::support::process::{Finished, Folder, Sidecar, TOOL};

const SHOP: &str = r#"syntax = "proto3";
package shop.v1;
import "google/api/annotations.proto";
import "google/rpc/status.proto";
import "google/longrunning/operations.proto";
import "validate/validate.proto";
import "shop/v1/user.proto";
option (gogoproto.marshaler_all) = true;
message Order {
  User user = 1 [(validate.rules).message = {required: true}];
  google.rpc.Status status = 2;
  map<string, google.rpc.Status> by_item = 3;
  oneof outcome { string receipt = 4; google.rpc.Status error = 5; }
}
service Shop {
  rpc Buy(Order) returns (google.longrunning.Operation) { option (google.api.http) = { post: "/v1/buy" body: "*" }; }
}"#;
const USER: &str = r#"syntax = "proto3"; package shop.v1; message User { string id = 1; }"#;

fn shop(source: &str) -> Folder {
    let policy = format!("import \"shop/v1/shop.proto\" api Buy = grpc \"shop.v1.Shop/Buy\" {{ {source} }}");
    let folder = Folder::with_policy(&policy);
    folder.write("own/shop/v1/shop.proto", SHOP);
    folder.write("shared/shop/v1/user.proto", USER);
    folder
}

/// What `safenom match` reads of a call of `method` with that message.
fn call(folder: &Folder, flags: &str, method: &str, message: &[u8]) -> Value {
    folder.write("frame", [&[0, 0, 0, 0, message.len() as u8], message].concat());
    let curl = format!("h/{method} -H content-type:application/grpc --data-binary @frame");
    let finished = folder.safenom(&format!("match --policy p.snom --format json {curl} {flags}"));
    finished.json_lines().pop().unwrap_or_else(|| panic!("{finished:?}"))["call"].clone()
}

#[test]
fn the_proto_path_holds_for_commands_sidecars_and_bundles() {
    let folder = shop(r#"call user = proto "user.id""#);
    let flags = "--proto-path own --proto-path shared";
    assert!(folder.safenom("check p.snom").err.contains("relative to this file or to a --proto-path"));
    assert!(folder.safenom("check p.snom --proto-path none").err.contains("none is not a folder"));
    let by_variable =
        Finished::of(folder.command(TOOL, "test p.snom").env("SAFENOM_PROTO_PATH", "own:shared:"));
    assert_eq!(by_variable.code, 0, "{by_variable:?}");
    let order = b"\x12\x02\x08\x05\x0A\x05\x0A\x03ann";
    assert_eq!(call(&folder, flags, "shop.v1.Shop/Buy", order)["fields"], json!({"user": "ann"}));

    let bundle = folder.safenom(&format!("bundle p.snom --name shop {flags}"));
    let names = ["p.snom:", " shop/v1/shop.proto:", " shop/v1/user.proto:"];
    assert!(bundle.code == 0 && names.iter().all(|name| bundle.out.contains(name)), "{bundle:?}");

    let service = Server::echo();
    let sidecar = Sidecar::start_in(folder.into(), &format!("--upstream {} {flags}", service.address));
    sidecar.folder.write("shared/shop/v1/user.proto", USER.replace("id", "name"));
    crate::support::wait_for("a failed reload", || sidecar.metric("policy_reloads_total", &["error"]) > 0);
}

#[test]
fn nothing_is_read_through_a_type_whose_file_is_missing() {
    for (source, missing) in [
        (r#"call f = proto "status.code""#, "google/rpc/status.proto"),
        (r#"call f = proto "byItem.a""#, "google/rpc/status.proto"),
        (r#"call f = proto "receipt""#, "google/rpc/status.proto"),
        (r#"call f = each proto "**""#, "google/rpc/status.proto"),
        (r#"ret f = proto "name""#, "google/longrunning/operations.proto"),
    ] {
        let finished = shop(source).safenom("check p.snom --proto-path own:shared");
        let help = format!("give the folder that holds {missing} with --proto-path");
        assert!(finished.code == 2 && finished.err.contains(&help), "{source}: {finished:?}");
    }
    let finished = shop(r#"call f = proto "user""#).safenom("check p.snom --proto-path own");
    assert!(finished.err.contains("needs the type `User`") && finished.err.contains("shop/v1/user.proto"));
}

#[test]
fn an_edition_has_presence_and_groups_as_its_features_say() {
    let folder = Folder::with_policy(
        r#"import "s.proto"
           api M = grpc "S/M" { call a = proto "a"  call b = proto "b"  call c = proto "inner.a"  call kind = proto "kind" }"#,
    );
    let schema = r#"// edition = "1999";
        edition = "2023";
        enum Kind { option features.enum_type = CLOSED; ONE = 1; }
        message R {
          reserved old, older;
          int32 a = 1 [default = 7];
          int32 b = 2 [features.field_presence = IMPLICIT];
          R inner = 3 [features = { message_encoding: DELIMITED }];
          Kind kind = 4;
        }
        service S { rpc M(R) returns (R); }"#;
    folder.write("s.proto", schema);
    assert_eq!(
        call(&folder, "", "S/M", b"")["fields"],
        json!({"a": null, "b": "0", "c": null, "kind": null})
    );
    let full = b"\x08\x00\x1B\x08\x05\x1C\x20\x01";
    assert_eq!(
        call(&folder, "", "S/M", full)["fields"],
        json!({"a": "0", "b": "0", "c": "5", "kind": "ONE"})
    );
    for twice in [&b"\x1B\x08\x05\x08\x06\x1C"[..], b"\x1B\x08\x05\x9C\x00\x1B\x08\x06\x1C"] {
        assert_eq!(call(&folder, "", "S/M", twice)["unreadable"], json!(["c"]));
    }

    let source = Source::new(folder.path("p.snom").to_str().unwrap(), folder.read("p.snom"));
    let program = Program::compile(vec![source], std::sync::Arc::new(sidecar::load::Disk)).unwrap();
    assert!(!program.is_language_1(), "release 0.1 cannot load an edition");

    folder.write("odd.snom", r#"import "odd.pb""#);
    folder.write("odd.pb", b"\x0A\x06\x0A\x01a\x62\x01x");
    assert!(folder.safenom("check odd.snom").err.contains("a has the unknown syntax \"x\""));
    folder.write("s.proto", schema.replace("2023", "2099"));
    assert!(folder.safenom("check p.snom").err.contains("edition \"2099\" is not known"));
    folder.write("s.proto", schema.replace("Kind kind", "Knd kind"));
    assert!(folder.safenom("check p.snom").err.contains("s.proto:9:11: name 'Knd' is not defined"));
}
