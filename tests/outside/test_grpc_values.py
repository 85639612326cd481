"""Values in messages that grpcio wrote, within one call and from one service to the next."""

import subprocess
import sys

import grpc
import pytest
from chain import assert_settled
from conftest import DEADLINE
from grpc_bank import IMPORT, PROTO, WAYS, Bank, Order, denied, open_rig, receipt_for, services

rig = pytest.fixture(open_rig)
every_way = pytest.mark.parametrize("way", WAYS)

# A field's path, its value as a policy writes it, an order that has that value, and a near miss.
FIELDS = [
    ("user", '"zoë"', {"user": "zoë"}, {"user": "zoe"}),
    ("account.owner", '"ann"', {"account": {"owner": "ann"}}, {"user": "ann"}),
    ("items.1.sku", '"b"', {"items": [{"sku": "a"}, {"sku": "b"}]}, {"items": [{"sku": "b"}]}),
    ("amounts.2", "-3", {"amounts": [1, 2, -3]}, {"amounts": [-3, -3, 3]}),
    ("currency", '"EUR"', {"currency": "EUR"}, {"currency": "USD"}),
    ("currency", '"CURRENCY_UNSPECIFIED"', {}, {"currency": "EUR"}),
    ("token", '"+/8A/w=="', {"token": b"\xfb\xff\x00\xff"}, {"token": b"+/8A/w=="}),
    ("id", "9007199254740993", {"id": 2**53 + 1}, {"id": 2**53}),
    ("serial", "18446744073709551615", {"serial": 2**64 - 1}, {"serial": 2**64 - 2}),
    ("correct", "false", {"correct": False}, {"correct": True}),
    ("limit", "0", {"limit": 0}, {}),
    ("placed.seconds", "1700000000", {"placed": {"seconds": 1700000000}}, {}),
]


@every_way
@pytest.mark.parametrize("schema", ["source", "descriptor_set"])
def test_fields_are_read_as_the_client_set_them(rig, way, schema, tmp_path):
    policy = IMPORT
    if schema == "descriptor_set":
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO.parent}", "--include_imports"]
        subprocess.run([*protoc, f"-o{tmp_path / 'bank.binpb'}", PROTO.name], check=True, timeout=DEADLINE)
        policy = 'import "bank.binpb"\n'
    fields = "\n".join(f'call f{number} = proto "{path}"' for number, (path, *_) in enumerate(FIELDS))
    policy += f'api Pay = grpc "bank.Bank/Pay" {{ call case = header "case" {fields} }}\n'
    for number, (_, value, *_) in enumerate(FIELDS):
        policy += f"policy p{number} when call Pay(case = {number}) {{ call Pay(f{number} = {value}) ret Pay }}\n"

    chain, stub = rig.start(way, policy, bank := Bank())
    for number, (_, _, right, wrong) in enumerate(FIELDS):
        metadata = [("case", str(number))]
        stub.Pay(Order(**right), metadata=metadata, timeout=DEADLINE)
        with denied(f"policy=p{number} "):
            stub.Pay(Order(**wrong), metadata=metadata, timeout=DEADLINE)
    assert bank.orders == [Order(**right) for _, _, right, _ in FIELDS]
    chain.assert_settled(satisfied=len(FIELDS), violated=len(FIELDS))


CHECKED_REPLY = (
    IMPORT
    + """
    api Pay = grpc "bank.Bank/Pay" {
      call user = proto "user"
      ret user = proto "user"
      ret correct = proto "correct"
    }
    policy right_reply { new u { call Pay(user = u) ret Pay(user = u, correct = true) } }
    """
)


@every_way
def test_a_false_that_is_not_on_the_wire_fails_a_reply(rig, way):
    chain, stub = rig.start(way, CHECKED_REPLY, Bank())
    assert stub.Pay(Order(user="ann", correct=True), timeout=DEADLINE).correct
    with denied("right_reply"):
        stub.Pay(Order(user="ann", correct=False), timeout=DEADLINE)
    chain.assert_settled(satisfied=1, violated=1)


@every_way
@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate], ids=["gzip", "deflate"])
def test_compressed_messages_are_read_both_ways(rig, way, compression):
    _, port = rig.serve(bank := Bank(), compression=compression)
    chain, stub = rig.reach(way, CHECKED_REPLY, port, "--max-body", "64KiB")

    def pay(size, **fields):
        # grpcio compresses only a message that gets shorter by it.
        order = Order(user="ann", correct=True, note="n" * size, **fields)
        assert stub.Pay(order, compression=compression, timeout=DEADLINE) == receipt_for(order)

    pay(20_000)
    with denied("not_equal"):
        pay(20_000, answer_as="bob")
    with denied("unreadable_value"):
        pay(100_000)
    assert len(bank.orders) == 2
    chain.assert_settled(satisfied=1, violated=2)


OWN_BOOKS = (
    IMPORT
    + """
    api Pay = grpc "bank.Bank/Pay" { call user = proto "user" }
    api Book = grpc "bank.Ledger/Book" on "ledger" { call owner = proto "account.owner" }
    policy own_books { new u { call Pay(user = u) (call Book(owner = u) ret Book){2} ret Pay } }
    """
)


def state_in(metadata):
    return [(key, value) for key, value in metadata or () if key.startswith("x-safenom-")]


class Teller(Bank):
    """Books each item to the account that it names, and swallows errors."""

    ledger = None

    def __init__(self, threads_state):
        super().__init__()
        self.threads_state = threads_state

    def Pay(self, order, context):
        inbound = context.invocation_metadata()
        passed_on = state_in(inbound) if self.threads_state else [pair for pair in inbound if pair.key == "baggage"]
        for item in order.items:
            call = self.ledger.Book.future(Order(account={"owner": item.sku}), metadata=passed_on, timeout=DEADLINE)
            trailers = call.trailing_metadata()
            if self.threads_state:
                passed_on = state_in(trailers)
        if self.threads_state:
            context.set_trailing_metadata(passed_on)
        return receipt_for(order)


@pytest.mark.parametrize("inner_way", WAYS, ids=["threaded", "held-connect", "held-authority"])
def test_state_crosses_two_services(rig, inner_way):
    is_threaded = inner_way == "ingress"
    _, port = rig.serve(ledger := Bank())
    back = rig.sidecar(OWN_BOOKS, "--upstream", f"127.0.0.1:{port}", "--service", "ledger")
    flags = [] if is_threaded else ["--route", f"ledger={back.ingress}", "--mesh", "ledger"]
    chain, stub = rig.start("ingress", OWN_BOOKS, teller := Teller(is_threaded), "--edge", *flags)
    way_out = back.ingress if is_threaded else chain.first.egress
    teller.ledger = services.LedgerStub(rig.channel(inner_way, way_out, "ledger"))

    def pay(*owners):
        return stub.Pay.with_call(Order(user="ann", items=[{"sku": owner} for owner in owners]), timeout=DEADLINE)

    receipt, call = pay("ann", "ann")
    assert receipt.user == "ann"
    assert state_in(call.initial_metadata()) + state_in(call.trailing_metadata()) == []
    for owners in (["ann", "bob", "ann"], ["ann"], ["ann"] * 3):
        with denied("own_books") as refusal:
            pay(*owners)
        metadata = state_in(refusal.value.initial_metadata()) + state_in(refusal.value.trailing_metadata())
        assert metadata == [("x-safenom-violation", "own_books")]
    assert [order.account.owner for order in ledger.orders] == ["ann"] * (2 + 1 + 1 + 2)
    assert_settled(chain.first, back, satisfied=1, violated=3)
