"""`mibench ui` in a process of its own, and MLflow's real UI in a browser."""

import os
import re
import signal
import socket
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import pytest
from browser import page  # noqa: F401
from studies import start, tiny
from tracked import TRACKED, by_name

import mibench

METRICS = "metrics.`n_folds`", "metrics.`accuracy`"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """An output_dir that was moved after two sweeps, and the scores of the later, over β."""
    folder = tmp_path_factory.mktemp("ui") / "first place"
    mibench.run(*tiny(folder, *TRACKED, "model=csp", "seed=0,1"), multirun=True)
    betas = "loss.beta1=0.1,1", "loss.beta2=0.1,1"
    scores = mibench.run(*tiny(folder, *TRACKED, *betas), multirun=True)
    return folder.rename(folder.with_name("my résultats")), scores


@pytest.fixture
def ui(study):
    """The process, and the first address that it prints."""
    with start("ui", str(study[0]), "--port", "0", start_new_session=True) as process:
        try:
            first_line = process.stdout.readline()
            assert "http://" in first_line, first_line or process.stderr.read()
            yield process, first_line.split()[-1]
        finally:
            process.kill()


def test_the_printed_address_shows_the_scores_also_after_reload_and_compare(page, study, ui):  # noqa: F811
    from playwright.sync_api import expect

    folder, scores = study
    means = scores.groupby(["loss.beta1", "loss.beta2"])["accuracy"].mean()

    def expect_the_scores():
        columns = []
        for key in ("params.`loss.beta1`", "params.`loss.beta2`", *METRICS):
            cells = page.locator(f'.ag-cell[col-id="{key}"]').filter(has_text=re.compile(r"\d"))
            expect(cells).to_have_count(4, timeout=120_000)
            for cell in cells.all():
                expect(cell).to_be_in_viewport(ratio=0.9, timeout=120_000)
            columns.append(map(float, cells.all_inner_texts()))
        shown = {tuple(row[:-1]): row[-1] for row in zip(*columns, strict=True)}
        assert shown == pytest.approx({(*map(float, key), 3): mean for key, mean in means.items()})

    page.goto(ui[1])
    expect_the_scores()
    page.reload()
    expect_the_scores()

    page.locator(".ag-header-select-all input:visible").first.check()
    page.get_by_role("button", name="Compare", exact=True).click()
    # A fifth would be the sweep's own row, which has no score and is drawn above the best.
    expect(page.get_by_text("Comparing 4 Runs").first).to_be_visible(timeout=120_000)
    expect(page.locator(".parcoords .axis-title").last).to_have_text("accuracy", timeout=120_000)
    page.go_back()
    expect_the_scores()

    sweep = by_name(folder)["MIN2Net by loss.beta1, loss.beta2 on simulated"].info.run_id
    (figure,) = folder.glob("sweeps/*/*_heat_map.png")
    artifact = ui[1].replace("latest", f"get-artifact?run_uuid={sweep}&path={figure.name}")
    assert page.request.get(artifact).body() == figure.read_bytes()

    page.goto(ui[1].replace("latest", "sweep"))
    page.wait_for_url(re.compile(sweep))
    expect(page.get_by_text("picked_on_validation/kappa").first).to_be_attached(timeout=120_000)
    expect(page.get_by_text("Evaluation runs")).to_have_count(0)  # a page of the GenAI side


def test_the_server_takes_runs_refuses_other_sites_and_stops_quietly(
    ui, study, command, tmp_path, monkeypatch
):
    process, address = ui
    with pytest.raises(HTTPError, match="403"):
        urlopen(Request(address, headers={"Host": "elsewhere.test"}))

    origin = address.removesuffix("/latest")
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", origin.replace("://", "://ann:swordfish@"))
        command(*tiny(tmp_path, *TRACKED, "model=csp", "seed=7", "name=sent"))
        command(*tiny(tmp_path, "model=csp", "folds=[0]", "seed=8", "name=untracked"))
        status, out, _ = command("ui", tmp_path)
    assert status == 0 and f"{origin}/#/experiments/" in out and "swordfish" not in out
    runs = by_name(study[0])
    assert runs["sent"].data.metrics["n_folds"] == 3 and "untracked" not in runs
    assert not (tmp_path / "mlflow.db").exists()

    if os.name != "nt":  # where one process cannot send Ctrl-C to another
        os.killpg(process.pid, signal.SIGINT)
        assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)


def test_a_port_in_use_is_explained(command, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, err = command("ui", tmp_path, "--port", taken.getsockname()[1])
    assert status == 1 and "Give another with --port" in err
