"""How the page's files are served. These need no browser."""

from tests.support.service import Service


def test_page_may_load_and_run_only_its_own_files(service: Service) -> None:
    policy = service.http.get("/").raise_for_status().headers["Content-Security-Policy"]
    sources = dict(directive.split(" ", 1) for directive in policy.split("; "))
    assert sources["default-src"] == sources["frame-ancestors"] == "'none'"
    assert set(sources.values()) == {"'none'", "'self'", "'script'"}


def test_unchanged_file_is_not_sent_again(service: Service) -> None:
    script = service.http.get("/static/main.js").raise_for_status()
    assert script.headers["Content-Type"].startswith("text/javascript")
    cached = {"If-None-Match": script.headers["ETag"]}
    assert service.http.get("/static/main.js", headers=cached).status_code == 304
    assert service.http.get("/static/example.js", headers=cached).status_code == 200


def test_file_outside_the_static_folder_is_not_served(service: Service) -> None:
    assert service.http.get("/static/%2e%2e/routes.py").status_code == 404
