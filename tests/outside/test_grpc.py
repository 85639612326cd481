"""grpcio on both ends: every kind of call, and every way for one to end."""

import queue
import threading
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from chain import Authority
from conftest import DEADLINE, free_port, wait_for
from grpc import StatusCode
from grpc_bank import IMPORT, WAYS, Bank, Order, denied, fails_with, open_rig, receipt_for

rig = pytest.fixture(open_rig)
every_way = pytest.mark.parametrize("way", WAYS)

POLICY = IMPORT + "".join(
    f"""
    api {method} = grpc "bank.Bank/{method}" on "bank" {{
      call user = proto "user"
      ret user = proto "user"
    }}
    policy own_{method.lower()} abortable {{
      new u {{ call {method}(user != "mallory", user = u) ret {method}(user = u) }}
    }}
    """
    for method in ("Pay", "Watch", "Batch", "Chat")
)
ANN = Order(user="ann")
MALLORY = Order(user="mallory")
MIXED_UP = Order(user="ann", answer_as="bob")


@pytest.fixture
def outbox():
    """The messages of a request stream that stays open until it is given `None`."""
    messages = queue.Queue()
    yield messages
    messages.put(None)


@every_way
def test_all_four_kinds_of_call_pass(rig, way):
    chain, stub = rig.start(way, POLICY, Bank())
    # Larger than a flow-control window, so that windows have to be passed on.
    order = Order(user="ann", note="n" * 500_000)
    assert stub.Pay(order, timeout=DEADLINE) == receipt_for(order)
    assert list(stub.Watch(order, timeout=DEADLINE)) == [receipt_for(order)] * 3
    assert stub.Batch(iter([order] * 5), timeout=DEADLINE).id == 5
    assert list(stub.Chat(iter([order] * 5), timeout=DEADLINE)) == [receipt_for(order)] * 5
    chain.assert_settled(satisfied=4)


@every_way
def test_a_violating_call_does_not_reach_the_service(rig, way):
    chain, stub = rig.start(way, POLICY, bank := Bank())
    with denied("own_pay") as refusal:
        stub.Pay(MALLORY, timeout=DEADLINE)
    assert ("x-safenom-violation", "own_pay") in refusal.value.trailing_metadata()
    with denied("own_watch"):
        next(stub.Watch(MALLORY, timeout=DEADLINE))
    assert stub.Pay(ANN, timeout=DEADLINE).user == "ann"
    assert bank.orders == [ANN]
    chain.assert_settled(violated=2, satisfied=1)


@every_way
def test_a_violating_unary_reply_is_not_delivered(rig, way):
    chain, _ = rig.start(way, POLICY, bank := Bank())
    # Read as a stream, since a unary stub would hide a message that came before the error.
    channel = rig.channel(way, chain.address, "bank")
    for method in ("Pay", "Batch"):
        with denied(f"own_{method.lower()}", "not_equal"):
            next(channel.unary_stream(f"/bank.Bank/{method}")(MIXED_UP.SerializeToString(), timeout=DEADLINE))
    assert bank.orders == [MIXED_UP] * 2
    chain.assert_settled(violated=2)


@every_way
def test_an_open_request_stream_is_refused_at_its_first_message(rig, way, outbox):
    chain, stub = rig.start(way, POLICY, bank := Bank())
    outbox.put(MALLORY)
    with denied("own_batch"):
        stub.Batch(iter(outbox.get, None), timeout=DEADLINE)
    assert bank.orders == []
    chain.assert_settled(violated=1)


@every_way
def test_an_open_reply_stream_is_refused_at_its_first_message(rig, way, outbox):
    chain, stub = rig.start(way, POLICY, Bank())
    outbox.put(MIXED_UP)
    with denied("own_chat", "not_equal"):
        next(stub.Chat(iter(outbox.get, None), timeout=DEADLINE))
    chain.assert_settled(violated=1)


@every_way
def test_a_ping_pong_is_not_stalled(rig, way, outbox):
    chain, stub = rig.start(way, POLICY, Bank())
    replies = stub.Chat(iter(outbox.get, None), timeout=DEADLINE)
    for number in range(50):
        outbox.put(Order(user="ann", id=number))
        assert next(replies).id == number
    assert chain.callee.metric("safenom_held_requests") == 1
    outbox.put(None)
    assert list(replies) == []
    chain.assert_settled(satisfied=1)


@every_way
def test_initial_metadata_does_not_wait_for_the_first_reply(rig, way):
    subscribed = threading.Event()

    class Subscription(Bank):
        def Watch(self, order, context):
            context.send_initial_metadata([("subscription", "7")])
            assert subscribed.wait(DEADLINE)
            yield receipt_for(order)

    chain, stub = rig.start(way, POLICY, Subscription())
    replies = stub.Watch(ANN, timeout=DEADLINE)
    assert ("subscription", "7") in replies.initial_metadata()
    subscribed.set()
    assert list(replies) == [receipt_for(ANN)]
    chain.assert_settled(satisfied=1)


@every_way
def test_errors_arrive_as_the_service_gave_them(rig, way):
    class Failing(Bank):
        def Pay(self, order, context):
            context.set_trailing_metadata([("hint-bin", b"\x00\xff")])
            context.abort(StatusCode.NOT_FOUND, "no café, 100% sure")

        def Watch(self, order, context):
            yield receipt_for(order)
            context.abort(StatusCode.DATA_LOSS, "half way")

    chain, stub = rig.start(way, POLICY, Failing())
    with fails_with(StatusCode.NOT_FOUND, "no café, 100% sure") as error:
        stub.Pay(ANN, timeout=DEADLINE)
    # Only in a trailers-only reply does everything count as trailing.
    assert not error.value.initial_metadata()
    assert ("hint-bin", b"\x00\xff") in error.value.trailing_metadata()
    replies = stub.Watch(ANN, timeout=DEADLINE)
    assert next(replies).user == "ann"
    with fails_with(StatusCode.DATA_LOSS, "half way"):
        next(replies)
    chain.assert_settled(aborted=1, satisfied=1)


@every_way
def test_metadata_arrives_unchanged_even_at_30_kib(rig, way):
    sent = [("large", "x" * (30 << 10)), ("twice", "1"), ("twice", "2"), ("raw-bin", bytes(range(256)))]

    class Mirror(Bank):
        def Pay(self, order, context):
            context.set_trailing_metadata([pair for pair in context.invocation_metadata() if pair.key in dict(sent)])
            return receipt_for(order)

    chain, stub = rig.start(way, POLICY, Mirror())
    _, call = stub.Pay.with_call(ANN, metadata=sent, timeout=DEADLINE)
    assert sorted(call.trailing_metadata()) == sorted(sent)
    chain.assert_settled(satisfied=1)


class Stuck(Bank):
    """Never finishes a call, and notes when its client has gone."""

    def __init__(self):
        super().__init__()
        self.time_left = queue.Queue()
        self.ended = threading.Event()

    def Pay(self, order, context):
        context.add_callback(self.ended.set)
        self.time_left.put(context.time_remaining())
        self.ended.wait(DEADLINE)
        return receipt_for(order)

    def Watch(self, order, context):
        yield receipt_for(order)
        self.Pay(order, context)


@every_way
def test_a_deadline_reaches_the_service(rig, way):
    chain, stub = rig.start(way, POLICY, bank := Stuck(), "--grace", "100ms")
    with pytest.raises(grpc.RpcError) as error:
        stub.Pay(ANN, timeout=1)
    assert error.value.code() == StatusCode.DEADLINE_EXCEEDED
    # grpcio rounds the time up when it writes it.
    assert 0 < bank.time_left.get(timeout=DEADLINE) < 1.1
    assert bank.ended.wait(DEADLINE)
    wait_for(lambda: chain.callee.metric("safenom_held_requests") == 0, "the request to be freed")


@every_way
@pytest.mark.parametrize("streaming", [False, True], ids=["unary", "stream"])
def test_cancellation_reaches_the_service(rig, way, streaming):
    chain, stub = rig.start(way, POLICY, bank := Stuck(), "--grace", "100ms")
    # With no deadline, only the cancellation can end the call.
    call = stub.Watch(ANN) if streaming else stub.Pay.future(ANN)
    if streaming:
        assert next(call).user == "ann"
    bank.time_left.get(timeout=DEADLINE)
    assert call.cancel()
    assert bank.ended.wait(DEADLINE)
    chain.assert_settled(cancelled=1)


@every_way
def test_a_graceful_restart_loses_no_call(rig, way, outbox):
    old, port = rig.serve(Bank())
    chain, stub = rig.reach(way, POLICY, port)
    replies = stub.Chat(iter(outbox.get, None), timeout=DEADLINE)
    outbox.put(ANN)
    assert next(replies).user == "ann"

    stopped = old.stop(DEADLINE)
    outbox.put(ANN)
    assert next(replies).user == "ann"
    rig.serve(new := Bank(), port)
    outbox.put(None)
    assert list(replies) == []
    assert stopped.wait(DEADLINE)
    assert stub.Pay(ANN, timeout=DEADLINE).user == "ann"
    assert new.orders == [ANN]
    chain.assert_settled(satisfied=2)


@every_way
def test_frequent_goaways_neither_lose_nor_repeat_a_call(rig, way):
    peers = set()

    class Counting(Bank):
        def Pay(self, order, context):
            peers.add(context.peer())
            return super().Pay(order, context)

    _, port = rig.serve(bank := Counting(), options=[("grpc.max_connection_age_ms", 300)])
    chain, stub = rig.reach(way, POLICY, port)
    sent = []

    def pay(order):
        try:
            receipt = stub.Pay(order, timeout=DEADLINE)
        except grpc.RpcError as error:
            # grpcio may pick a connection just before it reads a GOAWAY there, and then never sends the call.
            # If it had been sent, the counts below would show it twice.
            assert "GOAWAY received; Error code: 0" in error.details()
            receipt = stub.Pay(order, timeout=DEADLINE)
        assert receipt.id == order.id

    def pay_some():
        orders = [Order(user="ann", id=len(sent) + number) for number in range(40)]
        sent.extend(orders)
        list(clients.map(pay, orders))
        return len(peers) > 5

    with ThreadPoolExecutor(4) as clients:
        wait_for(pay_some, "the service to have retired five connections")
    assert sorted(order.id for order in bank.orders) == [order.id for order in sent]
    chain.assert_settled(satisfied=len(sent))


@every_way
def test_a_service_that_is_down_is_unavailable_until_it_is_up(rig, way):
    port = free_port()
    chain, stub = rig.reach(way, POLICY, port)
    with fails_with(StatusCode.UNAVAILABLE):
        stub.Pay(ANN, timeout=DEADLINE)
    wait_for(lambda: "cannot connect" in str(chain.callee.log), "the cause in the log")
    rig.serve(Bank(), port)
    assert stub.Pay(ANN, timeout=DEADLINE, wait_for_ready=True).user == "ann"
    # Only an egress that learns the destination from a request has seen the first call.
    chain.assert_settled(satisfied=1, **({"aborted": 1} if way == "authority" else {}))


def start_with_tls(rig, way, bank, callee_authority, caller_authority):
    callee = [*callee_authority.flags("bank"), "--tls-ingress", "strict"]
    caller = [*caller_authority.flags("shop"), "--tls-to", "bank"]
    return rig.start(way, POLICY, bank, callee_flags=callee, caller_flags=caller)


@pytest.mark.parametrize("way", ["connect", "authority"])
def test_calls_cross_mutual_tls(rig, way, tmp_path):
    authority = Authority(tmp_path / "mesh")
    chain, stub = start_with_tls(rig, way, bank := Bank(), authority, authority)
    assert stub.Pay(ANN, timeout=DEADLINE).user == "ann"
    assert len(list(stub.Chat(iter([ANN] * 3), timeout=DEADLINE))) == 3
    with denied("own_pay"):
        stub.Pay(MIXED_UP, timeout=DEADLINE)

    in_clear_text = rig.channel("ingress", chain.callee.ingress, "bank").unary_unary("/bank.Bank/Pay")
    with fails_with(StatusCode.UNAVAILABLE):
        in_clear_text(ANN.SerializeToString(), timeout=DEADLINE)
    assert bank.orders == [ANN] * 4 + [MIXED_UP]
    chain.assert_settled(satisfied=2, violated=1)


@pytest.mark.parametrize("way", ["connect", "authority"])
def test_a_certificate_from_another_authority_is_named_as_the_fault(rig, way, tmp_path):
    chain, stub = start_with_tls(rig, way, bank := Bank(), Authority(tmp_path / "one"), Authority(tmp_path / "other"))
    with fails_with(StatusCode.UNAVAILABLE):
        stub.Pay(ANN, timeout=DEADLINE)
    wait_for(lambda: "unknown CA" in str(chain.first.log), "the cause in the log")
    assert bank.orders == []
