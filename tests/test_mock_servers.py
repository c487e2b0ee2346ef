"""These tests check that the mock receivers drop a message whose sender was killed while it sent, as real ones do."""

import socket

import httpx
import pytest

from tests.rig.mail import MailServer


def send_and_hang_up(port, data):
    """Send these bytes and no more, and return all that the server answers."""
    with socket.create_connection(("127.0.0.1", port), timeout=60) as client:
        client.sendall(data)
        client.shutdown(socket.SHUT_WR)
        return b"".join(iter(lambda: client.recv(4096), b""))


@pytest.mark.parametrize("body", [b"", b'{"id":'])
def test_a_request_that_is_cut_short_is_not_taken(receiver, body):
    reply = send_and_hang_up(httpx.URL(receiver.url).port, b"POST / HTTP/1.1\r\nContent-Length: 9\r\n\r\n" + body)
    httpx.post(receiver.url, json={"id": 1}).raise_for_status()
    assert (receiver.taken(), reply) == ([{"id": 1}], b"")


def test_a_mail_that_is_cut_short_is_not_taken():
    with MailServer() as server:
        reply = send_and_hang_up(server.port, b"RCPT TO:<ops@example.org>\r\nDATA\r\nSubject: half\r\n")
    assert (server.mails, reply.splitlines()[-1]) == ([], b"354 go on")
