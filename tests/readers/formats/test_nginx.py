"""What a real nginx writes of ordinary and of junk requests."""

import os
import shutil
import socket
import subprocess

import pytest

from tests.readers.support import updates
from tests.support.service import eventually

pytestmark = pytest.mark.long

CONFIGURATION = """
daemon off;
master_process off;
pid nginx.pid;
events {{}}
http {{
    client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .;
    uwsgi_temp_path .; scgi_temp_path .;
    log_format common '$remote_addr - $remote_user [$time_local] "$request" '
                      '$status $body_bytes_sent';
    log_format main '$remote_addr - $remote_user [$time_local] "$request" $status $body_bytes_sent '
                    '"$http_referer" "$http_user_agent" "$http_x_forwarded_for"';
    access_log combined.log combined;
    access_log common.log common;
    access_log main.log main;
    server {{
        listen 127.0.0.1:{port};
        return 200 "hello";
    }}
}}
"""
HEADERS = (
    b'Referer: /from\r\nUser-Agent: Owl "2"; \\ \xc3\xa9\r\nAuthorization: Basic YW5uIGxlZTp4\r\n'
)
# Each request, and its user, method, path, query, protocol and status.
REQUESTS = {
    b"GET /a?x=1&y=? HTTP/1.0\r\n%b\r\n" % HEADERS: "ann lee|GET|/a|x=1&y=?|HTTP/1.0|200",
    b'POST /"b"\xff HTTP/1.0\r\n\r\n': r"-|POST|/\x22b\x22\xFF||HTTP/1.0|200",
    b"GET /c d HTTP/1.1\r\n\r\n": "-|GET|/c d||HTTP/1.1|400",
    b"GET /old\r\n": "-|GET|/old||-|200",
    b"\x16\x03\x01\x00\x05hello\r\n\r\n": "-|-|-||-|400",
    b"quit\r\n": "-|-|-||-|400",
    b"\r\n": "-|-|-||-|400",
}


def test_logs_of_nginx(tmp_path):
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or pytest.skip("no nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = free.getsockname()
    (tmp_path / "nginx.conf").write_text(CONFIGURATION.format(port=address[1]))
    with subprocess.Popen([nginx, "-p", tmp_path, "-c", "nginx.conf", "-e", "stderr"]) as server:
        try:
            eventually((tmp_path / "nginx.pid").exists)
            for request in REQUESTS:
                with socket.create_connection(address, timeout=60) as connection:
                    connection.sendall(request)
                    connection.shutdown(socket.SHUT_WR)
                    while connection.recv(4096):
                        pass
            eventually(lambda: (tmp_path / "main.log").read_text().count("\n") == len(REQUESTS))
        finally:
            server.terminate()

    for name in "common", "combined", "main":
        log = (tmp_path / f"{name}.log").read_bytes()
        found = updates(log, key="user,method,path,query,protocol,status", delta="bytes")
        parts = [key.replace("\t", "|").replace("\\\\", "\\") for key, _ in found]
        assert (parts, found[0][1]) == (list(REQUESTS.values()), len("hello"))
        client, _, time = updates(log, key="client", needs_time=True)[0]
        assert client == "127.0.0.1"
        assert abs(time / 1000 - (tmp_path / "nginx.conf").stat().st_mtime) < 600
    assert updates(log, key="agent")[0][0] == r"Owl \x222\x22; \x5C \xC3\xA9"
    assert updates(log, key="referer")[:2] == [("/from", 1), ("-", 1)]
