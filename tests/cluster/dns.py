"""Stands in for CoreDNS: the addresses of Services, of headless ones and of their Pods. It forwards nothing."""

import functools
import socket
import struct
import sys
import time

from api import Api

A, AAAA = 1, 28
ANSWER, NO_SUCH_NAME = 0x8580, 0x8583
# An answer names its question by this pointer to the 12th byte.
QUESTION = 0xC00C
CACHE_SECONDS = 2


@functools.lru_cache(1000)
def addresses_of(labels, _period):
    """None for a name that does not exist."""
    match labels:
        case (*pod, service, namespace, "svc", "cluster", "local") if len(pod) < 2:
            found = api.get(f"/api/v1/namespaces/{namespace}/services/{service}")
        case _:
            return None
    if not found:
        return None
    if found["spec"]["clusterIP"] != "None":
        return None if pod else found["spec"]["clusterIPs"]
    selector = f"labelSelector=kubernetes.io/service-name={service}"
    slices = api.get(f"/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices?{selector}")["items"]
    return [
        address
        for each in slices
        for endpoint in each["endpoints"] or []
        if endpoint["conditions"]["ready"] and pod in ([], [endpoint.get("hostname")])
        for address in endpoint["addresses"]
    ]


def answer(query):
    labels, at = [], 12
    while length := query[at]:
        labels.append(query[at + 1 : at + 1 + length].decode().lower())
        at += 1 + length
    [kind] = struct.unpack_from(">H", query, at + 1)
    found = addresses_of(tuple(labels), time.monotonic() // CACHE_SECONDS)
    records = []
    for address in found or []:
        if kind == (AAAA if ":" in address else A):
            packed = socket.inet_pton(socket.AF_INET6 if kind == AAAA else socket.AF_INET, address)
            records.append(struct.pack(">HHHIH", QUESTION, kind, 1, CACHE_SECONDS, len(packed)) + packed)
    head = query[:2] + struct.pack(">5H", NO_SUCH_NAME if found is None else ANSWER, 1, len(records), 0, 0)
    return head + query[12 : at + 5] + b"".join(records)


node, pki = sys.argv[1:]
api = Api(node, pki)
server = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
server.bind((node, 53))
while True:
    query, client = server.recvfrom(512)
    try:
        server.sendto(answer(query), client)
    except (OSError, IndexError, AssertionError) as error:
        print(repr(error), flush=True)
