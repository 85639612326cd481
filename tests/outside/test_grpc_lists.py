"""Repeated fields and streams in messages that grpcio wrote."""

import queue

import pytest
from conftest import DEADLINE
from grpc_bank import IMPORT, WAYS, Bank, Order, denied, open_rig, receipt_for

rig = pytest.fixture(open_rig)
every_way = pytest.mark.parametrize("way", WAYS)
AS_ANN = {"metadata": [("user", "ann")], "timeout": DEADLINE}

# A source, a condition on it, an order that meets it, and one that does not.
LISTS = [
    ('each proto "items.*.sku"', 'all {} in ["a", "b"]', {"items": [{"sku": "a"}]}, {"items": [{"sku": "a"}, {}]}),
    ('each proto "items.*.sku"', 'all {} = "a"', {}, {"items": [{"sku": "b"}]}),
    ('each proto "amounts"', "all {} > 0", {"amounts": [1, 2]}, {"amounts": [1, -2, 3]}),
    ('each proto "account.owner"', 'all {} = "ann"', {"account": {"owner": "ann"}}, {}),
    ('each proto "**"', 'no {} = "4111"', {"note": "41"}, {"items": [{}, {"sku": "4111"}]}),
]


def test_repeated_fields(rig):
    fields = "\n".join(f"call f{number} = {source}" for number, (source, *_) in enumerate(LISTS))
    policy = IMPORT + f'api Pay = grpc "bank.Bank/Pay" {{ call case = header "case" {fields} }}\n'
    for number, (_, condition, *_) in enumerate(LISTS):
        step = condition.format(f"f{number}")
        policy += f"policy p{number} when call Pay(case = {number}) {{ call Pay({step}) ret Pay }}\n"
    _, stub = rig.start("ingress", policy, Bank())
    for number, (_, _, right, wrong) in enumerate(LISTS):
        stub.Pay(Order(**right), metadata=[("case", str(number))], timeout=DEADLINE)
        with denied(f"policy=p{number} "):
            stub.Pay(Order(**wrong), metadata=[("case", str(number))], timeout=DEADLINE)


CHAT = (
    IMPORT
    + """
    api Chat = grpc "bank.Bank/Chat" {
      call user = header "user"
      call senders = stream proto "user"
      ret owners = stream proto "user"
    }
    policy own_chat { let u { call Chat(user = u, all senders = u) always { ret Chat(all owners = u) } } }
    """
)


@every_way
@pytest.mark.parametrize("wrong", [Order(user="bob"), Order(user="ann", answer_as="bob"), None])
def test_each_message_of_a_conversation_is_checked_before_it_is_passed_on(rig, way, wrong):
    chain, stub = rig.start(way, CHAT, bank := Bank())
    orders = queue.Queue()
    receipts = stub.Chat(iter(orders.get, None), compression=2, **AS_ANN)
    for number in range(3):
        orders.put(order := Order(user="ann", id=number))
        assert next(receipts) == receipt_for(order)
    orders.put(wrong)
    if wrong is None:
        assert list(receipts) == []
        chain.assert_settled(satisfied=1)
        return
    with denied("policy=own_chat ", "not_equal"):
        next(receipts)
    orders.put(None)
    assert all(order.user == "ann" for order in bank.orders)
    chain.assert_settled(violated=1)
