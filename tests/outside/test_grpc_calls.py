"""A grpcio service that makes calls of its own: late, left open, timed out, or without context."""

import threading

import grpc
import pytest
from chain import assert_settled
from conftest import DEADLINE
from grpc_bank import IMPORT, Bank, Order, denied, open_rig, receipt_for, services

rig = pytest.fixture(open_rig)

APIS = (
    IMPORT
    + """
api Front = grpc "bank.Bank/Pay" | grpc "bank.Bank/Watch" { call user = proto "user" }
api Book = grpc "bank.Ledger/Book" { call user = proto "user" }
"""
)
ANY_NUMBER = "(call Book(user = u) ret Book)*"
ANN = Order(user="ann")


class Ledger(Bank):
    """An order with the note `slow` is answered only once the test allows it."""

    def __init__(self):
        super().__init__()
        self.arrived, self.may_answer = threading.Semaphore(0), threading.Event()

    def Book(self, order, context):
        if order.note == "slow":
            self.arrived.release()
            self.may_answer.wait(DEADLINE)
        return super().Book(order, context)


class Front(Bank):
    """Does `work` with a stub of the ledger and the metadata to pass on. A stream does so after its first message."""

    def __init__(self, work):
        super().__init__()
        self.work, self.ledger = work, None

    def Pay(self, order, context):
        self.work(self.ledger, [item for item in context.invocation_metadata() if item.key == "baggage"], order)
        return receipt_for(order)

    def Watch(self, order, context):
        yield receipt_for(order)
        yield self.Pay(order, context)


@pytest.fixture
def ledger():
    ledger = Ledger()
    yield ledger
    ledger.may_answer.set()


@pytest.fixture
def start(rig, ledger):
    def both(pattern, work, *flags, options=""):
        policy = APIS + f"policy p {options} {{ new u {{ call Front(user = u) {pattern} ret Front }} }}"
        route = f"ledger=127.0.0.1:{rig.serve(ledger)[1]}"
        chain, stub = rig.start("ingress", policy, front := Front(work), "--route", route, *flags)
        front.ledger = services.LedgerStub(rig.channel("connect", chain.callee.egress, "ledger"))
        return chain.callee, stub

    return both


@pytest.mark.parametrize("options", ["", "strict"])
def test_a_call_after_the_first_message_is_checked(start, ledger, options):
    def book(stub, metadata, order):
        stub.Book(Order(user=order.note), metadata=metadata)

    sidecar, stub = start(ANY_NUMBER, book, options=options)
    assert len(list(stub.Watch(Order(user="ann", note="ann"), timeout=DEADLINE))) == 2
    with denied("not_equal"):
        list(stub.Watch(Order(user="ann", note="bob"), timeout=DEADLINE))
    assert [order.user for order in ledger.orders] == ["ann"]
    assert_settled(sidecar, satisfied=1, violated=1)


def test_a_call_without_context_leaves_the_execution_unverifiable(start):
    sidecar, stub = start(ANY_NUMBER, lambda stub, *_: stub.Book(Order(user="bob")))
    stub.Pay(ANN, timeout=DEADLINE)
    assert_settled(sidecar, unverifiable=1)
    assert sidecar.metric("safenom_unverifiable_total", cause="orphan_call") == 1


def test_calls_that_are_open_at_the_answer_count(start, ledger):
    open_calls = []

    def begin(stub, metadata, order):
        for _ in range(order.id):
            open_calls.append(stub.Book.future(Order(user="ann", note="slow"), metadata=metadata))
            assert ledger.arrived.acquire(timeout=DEADLINE)

    sidecar, stub = start("call Book(user = u) ret Book", begin)
    stub.Pay(Order(user="ann", id=1), timeout=DEADLINE)
    with denied("unexpected_event"):
        stub.Pay(Order(user="ann", id=2), timeout=DEADLINE)
    assert_settled(sidecar, satisfied=1, violated=1)


@pytest.mark.parametrize("gives_up_by", ["deadline", "cancel"])
def test_a_service_may_give_up_and_fall_back_at_once(start, ledger, gives_up_by):
    def fall_back(stub, metadata, order):
        timeout = 0.5 if gives_up_by == "deadline" else None
        slow = stub.Book.future(Order(user="ann", note="slow"), metadata=metadata, timeout=timeout)
        assert ledger.arrived.acquire(timeout=DEADLINE)
        if gives_up_by == "cancel":
            slow.cancel()
        else:
            assert slow.code() == grpc.StatusCode.DEADLINE_EXCEEDED
        stub.Book(order, metadata=metadata)

    sidecar, stub = start("call Book ret Book(ok = false) call Book(user = u) ret Book", fall_back)
    for _ in range(5):
        assert stub.Pay(ANN, timeout=DEADLINE).user == "ann"
    assert_settled(sidecar, unverifiable=5)


@pytest.mark.parametrize(("flag", "verdict"), [("--mesh", "unverifiable"), ("--outside", "satisfied")])
def test_a_callee_without_a_sidecar(start, flag, verdict):
    inner = "call Front ret Front" if flag == "--mesh" else ""
    pattern = f"call Book(user = u) {inner} ret Book"
    sidecar, stub = start(pattern, lambda stub, metadata, order: stub.Book(order, metadata=metadata), flag, "ledger")
    assert stub.Pay(ANN, timeout=DEADLINE).user == "ann"
    assert_settled(sidecar, **{verdict: 1})
