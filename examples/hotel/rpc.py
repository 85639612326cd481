"""gRPC by method name, with the messages of proto/ compiled at run time."""

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import grpc
from google.protobuf.message_factory import GetMessageClass

Trace = tuple[tuple[str, str], ...]
Handler = Callable[[Any, Trace], Mapping[str, object]]


def trace_context(headers: Iterable[tuple[str, str | bytes]]) -> Trace:
    """The W3C trace context, which is all that these services pass on."""
    names = ("traceparent", "tracestate", "baggage")
    return tuple((name.lower(), str(value)) for name, value in headers if name.lower() in names)


def host_of(method: str) -> str:
    """A service's host, its package and its .proto file have one name."""
    return method.partition(".")[0]


@cache
def messages(method: str) -> tuple[Any, Any]:
    """The request and reply classes of `package.Service/Method`."""
    schema = grpc.protos(f"proto/{host_of(method)}.proto")
    found = schema.DESCRIPTOR.pool.FindMethodByName(method.replace("/", "."))
    return GetMessageClass(found.input_type), GetMessageClass(found.output_type)


@cache
def channel(host: str) -> grpc.Channel:
    # With `grpc_proxy` set, grpcio leaves it to the proxy to find the host.
    return grpc.insecure_channel(f"{host}:50051")


def call(method: str, trace: Trace, **fields: object) -> Any:
    request, reply = messages(method)
    stub = channel(host_of(method)).unary_unary(f"/{method}", request.SerializeToString, reply.FromString)
    return stub(request(**fields), metadata=trace, timeout=10)


def method_handler(method: str, handler: Handler) -> grpc.GenericRpcHandler:
    request, reply = messages(method)

    def answer(message: Any, context: grpc.ServicerContext) -> Any:
        return reply(**handler(message, trace_context(context.invocation_metadata())))

    service, name = method.split("/")
    unary = grpc.unary_unary_rpc_method_handler(answer, request.FromString, reply.SerializeToString)
    return grpc.method_handlers_generic_handler(service, {name: unary})


def serve(handlers: Mapping[str, Handler], port: int) -> None:
    server = grpc.server(ThreadPoolExecutor(8), [method_handler(*each) for each in handlers.items()])
    server.add_insecure_port(f"127.0.0.1:{port}")
    server.start()
    server.wait_for_termination()
