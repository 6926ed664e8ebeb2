import pickle
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from studies import only_run, tiny

from mibench.config import load_configs
from mibench.secrets import redact, redact_message
from mibench.settings import Tracking
from mibench.sweep import Cell, Sweep
from mibench.tracking.tracker import Tracker


def files_with(secret, folder):
    return [f for f in folder.rglob("*") if f.is_file() and secret.encode() in f.read_bytes()]


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("postgresql://ann:pw@db:5432/runs", "postgresql://***@db:5432/runs"),
        ("https://token@host/path", "https://***@host/path"),
        ("mysql+pymysql://ann:p@ss#w/o?rd@db/runs", "mysql+pymysql://***@db/runs"),
        ("postgresql://ann:123/456@db/runs", "postgresql://***@db/runs"),
        ("postgresql://ann:two words@db/runs", "postgresql://***@db/runs"),
        ("x: 1\nuri: mysql://ann:two words@db\ny: a@b", "x: 1\nuri: mysql://***@db\ny: a@b"),
        ("postgresql://ann:a?key=b@db/runs", "postgresql://***"),
        ("https://host/?a=1&access_token=x;y&b=2", "https://host/?a=1&access_token=***&b=2"),
        ("mssql:///?odbc_connect=UID%3Dann%3BPWD%3Dpw", "mssql:///?odbc_connect=***"),
        ("No 'http://a:b@one' or http://c:d@two.", "No 'http://***@one' or http://***@two."),
    ],
)
def test_credentials_are_hidden(text, shown):
    assert redact(text) == shown == redact(shown)


@pytest.mark.parametrize(
    "text",
    [
        "sqlite:////home/ann@lab/mlflow.db",
        "sqlite:///C:/Users/ann@lab/mlflow.db",
        "http://127.0.0.1:5000/?signal=eeg",
        "http://host:5000 is down; write to ann@lab",
    ],
)
def test_other_text_is_left_alone(text):
    assert redact(text) == text


@given(st.text("XYZ019@/?#:%&=;'", min_size=1))
def test_no_piece_of_any_password_is_left(password):
    assert redact(f"at postgresql://ann:{password}@db/runs") == "at postgresql://***@db/runs"


def test_a_password_is_hidden_where_a_message_quotes_it_apart():
    address = "postgresql://ann:Swordfish%21/Tuna@db/runs"
    message = "bad port 'swordfish!' in 'Tuna@db'"
    assert redact_message(message, address) == "bad port '***' in '***@db'"


@pytest.fixture
def refusing_server():
    """Refuses every request, and quotes the password. Yields its port and the logins it saw."""
    logins = []

    class Refusal(BaseHTTPRequestHandler):
        def do_GET(self):
            logins.append(self.headers["Authorization"])
            self.send_response(401)
            self.end_headers()
            self.wfile.write(b"The password swordfish is wrong")

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Refusal) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server.server_port, logins
        server.shutdown()


def test_a_password_reaches_its_server_and_nothing_else(
    command, tmp_path, refusing_server, monkeypatch
):
    port, logins = refusing_server
    uri = f"http://ann:swordfish@127.0.0.1:{port}"
    overrides = tiny(tmp_path, "model=csp", "folds=[0]", "tracking.enabled=true")
    status, out, err = command(*overrides, f"tracking.uri={uri}")
    assert status == 0 and "The password *** is wrong" in out and "swordfish" not in out + err
    assert set(logins) == {"Basic YW5uOnN3b3JkZmlzaA=="}  # ann:swordfish

    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    status, out, err = command("ui", tmp_path)
    assert status == 1 and "MLFLOW_TRACKING_URI" in err and "swordfish" not in out + err
    assert not files_with("swordfish", tmp_path)


def test_a_clusters_jobs_hold_no_password(tmp_path):
    overrides = tiny(tmp_path, "model=csp", "tracking.uri=http://ann:swordfish@127.0.0.1")
    sweep = Sweep([Cell(*job) for job in load_configs(overrides)])
    assert sweep.pending and b"swordfish" not in pickle.dumps(sweep.pending)


def test_passwords_that_the_first_release_stored_are_removed(command, tmp_path):
    command(*tiny(tmp_path, "model=csp", "folds=[0]"))
    config, artifact = only_run(tmp_path) / "config.yaml", tmp_path / "mlartifacts/1/artifacts"
    settings = yaml.safe_load(config.read_text("utf-8"))
    settings["tracking"]["uri"] = "postgresql://ann:swordfish@127.0.0.1/runs"
    artifact.mkdir(parents=True)
    for file in (config, artifact / "config.yaml"):
        file.write_text(yaml.safe_dump(settings), "utf-8")

    assert Tracker(Tracking(), tmp_path).experiment_id
    assert not files_with("swordfish", tmp_path)
    settings["tracking"]["uri"] = "postgresql://***@127.0.0.1/runs"
    assert yaml.safe_load(config.read_text("utf-8")) == settings
