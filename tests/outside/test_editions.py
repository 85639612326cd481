"""Editions, against protoc and Python's protobuf: a field is absent exactly where they say that it is not set."""

import json
import subprocess
import sys

import pytest
from conftest import BINARIES, DEADLINE
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory

SCHEMA = """edition = "2023";
package p;
FEATURES
enum Open { ZERO = 0; ONE = 1; }
enum Closed { option features.enum_type = CLOSED; FIVE = 5; SIX = 6; }
message Inner { string id = 1; }
message R {
  reserved gone;
  extensions 100 to 200;
  int32 plain = 1;
  Open open = 2;
  string explicit = 3 [features.field_presence = EXPLICIT, default = "d"];
  string implicit = 4 [features.field_presence = IMPLICIT];
  Closed closed = 5 [features.field_presence = EXPLICIT];
  Inner inner = 6;
  Inner group = 7 [features.message_encoding = DELIMITED];
  Inner prefixed = 8 [features.message_encoding = LENGTH_PREFIXED];
  repeated Inner many = 9;
  map<string, Inner> named = 10;
  repeated int32 packed = 11;
  repeated int32 expanded = 12 [features.repeated_field_encoding = EXPANDED];
  oneof choice { int32 left = 13; }
}
service S { rpc M(R) returns (R); }
"""
FILE_FEATURES = [
    "",
    "option features.field_presence = IMPLICIT;",
    "option features = { message_encoding: DELIMITED repeated_field_encoding: EXPANDED };",
]
SCALARS = ["plain", "open", "explicit", "implicit", "closed", "left", "inner.id", "group.id", "prefixed.id"]
LISTS = {"many": "many.*.id", "named": "named.*.id", "packed": "packed", "expanded": "expanded"}
MESSAGES = [
    {},
    {"plain": 0, "open": "ZERO", "explicit": "", "implicit": "", "left": 0, "inner": {}, "group": {}},
    {"plain": 3, "open": "ONE", "closed": "SIX", "inner": {"id": "i"}, "group": {"id": "g"}, "prefixed": {"id": "p"}},
    {"many": [{"id": "a"}, {"id": "b"}], "named": {"k": {"id": "n"}}, "packed": [1, 2], "expanded": [3, 4]},
]


def value_at(message, path):
    name, _, rest = path.partition(".")
    field = message.DESCRIPTOR.fields_by_name[name]
    if field.has_presence and not message.HasField(name):
        return None
    value = getattr(message, name)
    if rest:
        return value_at(value, rest)
    return field.enum_type.values_by_number[value].name if field.enum_type else str(value)


@pytest.mark.parametrize("imported", ["s.proto", "s.pb"])
@pytest.mark.parametrize("features", FILE_FEATURES)
def test_fields_read_as_protobuf_reads_them(tmp_path, features, imported):
    def output(*words):
        return subprocess.run(words, cwd=tmp_path, timeout=DEADLINE, check=True, stdout=subprocess.PIPE).stdout

    (tmp_path / "s.proto").write_text(SCHEMA.replace("FEATURES", features))
    output(sys.executable, "-m", "grpc_tools.protoc", "-I.", "-os.pb", "s.proto")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(descriptor_pb2.FileDescriptorSet.FromString((tmp_path / "s.pb").read_bytes()).file[0])
    request_class = message_factory.GetMessageClass(pool.FindMessageTypeByName("p.R"))
    fields = [f'call {path.replace(".", "_")} = proto "{path}"' for path in SCALARS]
    fields += [f'call {name} = each proto "{path}"' for name, path in LISTS.items()]
    (tmp_path / "p.snom").write_text(f'import "{imported}" api M = grpc "p.S/M" {{ {" ".join(fields)} }}')

    for written in MESSAGES:
        message = json_format.ParseDict(written, request_class())
        expected = {path.replace(".", "_"): value_at(message, path) for path in SCALARS}
        expected |= {"many": [one.id for one in message.many], "named": [one.id for one in message.named.values()]}
        expected |= {name: [str(number) for number in getattr(message, name)] for name in ["packed", "expanded"]}
        wire = message.SerializeToString()
        (tmp_path / "frame").write_bytes(b"\0" + len(wire).to_bytes(4, "big") + wire)
        for body in ["@frame", json.dumps(written)]:
            curl = ["h/p.S/M", "-H", "content-type: application/grpc", "--data-binary", body]
            line = output(BINARIES / "safenom", "match", "--policy", "p.snom", "--format", "json", *curl)
            assert json.loads(line)["call"] == {"fields": expected, "unreadable": []}
