"""The grpcio services of bank.proto, and channels that reach them through sidecars."""

import contextlib
import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from chain import Chain
from conftest import DEADLINE

PROTO = Path(__file__).with_name("bank.proto")
IMPORT = f"import {json.dumps(str(PROTO))}\n"
WAYS = ["ingress", "connect", "authority"]
# grpcio's own limit on metadata is 8 KiB.
OPTIONS = [("grpc.max_metadata_size", 64 << 10)]

messages, services = grpc.protos_and_services(PROTO.name)
Order, Receipt = messages.Order, messages.Receipt


def receipt_for(order):
    return Receipt(user=order.answer_as or order.user, note=order.note, correct=order.correct, id=order.id)


class Bank:
    """Answers each order with its receipt. A test subclasses it for a method that does something else."""

    def __init__(self):
        self.orders = []

    def Pay(self, order, context):
        self.orders.append(order)
        return receipt_for(order)

    Book = Pay

    def Watch(self, order, context):
        yield from [self.Pay(order, context)] * 3

    def Batch(self, orders, context):
        receipts = [self.Pay(order, context) for order in orders]
        return Receipt(user=receipts[0].user, id=len(receipts))

    def Chat(self, orders, context):
        for order in orders:
            yield self.Pay(order, context)


class Rig:
    """Starts servers and channels, and closes them when the test ends."""

    def __init__(self, sidecar, cleanup):
        self.sidecar, self._cleanup = sidecar, cleanup

    def serve(self, bank, port=0, options=(), **settings):
        server = grpc.server(ThreadPoolExecutor(8), options=[*OPTIONS, *options], **settings)
        services.add_BankServicer_to_server(bank, server)
        services.add_LedgerServicer_to_server(bank, server)
        port = server.add_insecure_port(f"127.0.0.1:{port}")
        server.start()
        self._cleanup.callback(lambda: server.stop(None).wait(DEADLINE))
        return server, port

    def channel(self, way, address, host):
        if way == "connect":
            address, options = f"{host}:50051", [("grpc.http_proxy", f"http://{address}")]
        else:
            options = [("grpc.enable_http_proxy", 0), ("grpc.default_authority", host)]
        # A retry by the client would hide a request that a sidecar has lost.
        options += [*OPTIONS, ("grpc.enable_retries", 0)]
        return self._cleanup.enter_context(grpc.insecure_channel(address, options))

    def reach(self, way, policy, port, *flags, **sides):
        """The sidecars in front of `port`, and a stub that goes through them."""
        chain = Chain(self.sidecar, way, policy, "bank", port, *flags, **sides)
        return chain, services.BankStub(self.channel(way, chain.address, "bank"))

    def start(self, way, policy, bank, *flags, **sides):
        return self.reach(way, policy, self.serve(bank)[1], *flags, **sides)


def open_rig(sidecar):
    with contextlib.ExitStack() as cleanup:
        yield Rig(sidecar, cleanup)


@contextlib.contextmanager
def fails_with(code, *words):
    with pytest.raises(grpc.RpcError) as caught:
        yield caught
    assert caught.value.code() == code, caught.value.details()
    for word in words:
        assert word in caught.value.details()


def denied(*words):
    return fails_with(grpc.StatusCode.PERMISSION_DENIED, *words)
