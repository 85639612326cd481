"""A client of the API server. Polling with it costs far less than starting kubectl."""

import contextlib
import http.client
import json
import ssl


class Api:
    def __init__(self, address, pki):
        self.address = address
        self.tls = ssl.create_default_context(cafile=f"{pki}/ca.crt")
        self.tls.load_cert_chain(f"{pki}/all.crt", f"{pki}/all.key")

    def call(self, method, path, body=None, media="application/json", accept="application/json"):
        """The status code and the answer."""
        connection = http.client.HTTPSConnection(self.address, 6443, context=self.tls, timeout=60)
        with contextlib.closing(connection):
            headers = {"content-type": media, "accept": accept}
            connection.request(method, path, None if body is None else json.dumps(body), headers)
            response = connection.getresponse()
            return response.status, json.load(response)

    def get(self, path):
        """None if there is no such thing."""
        status, answer = self.call("GET", path)
        assert status in (200, 404), answer
        return answer if status == 200 else None

    def create(self, path, body):
        status, answer = self.call("POST", path, body)
        assert status == 201, answer["message"]
        return answer

    def patch(self, path, body):
        status, answer = self.call("PATCH", path, body, "application/merge-patch+json")
        assert status == 200, answer["message"]
        return answer

    def delete(self, path):
        status, answer = self.call("DELETE", path)
        assert status in (200, 202, 404, 409), answer["message"]
