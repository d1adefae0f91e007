import fcntl
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from bids_flipqc.checks.orientation.search import OrientationSearch
from bids_flipqc.plotting import charts
from bids_flipqc.testing.demo import write_demo
from bids_flipqc.workflow import executors
from tests import reuse
from tests.helpers import bids_flipqc

SHARED = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The quick tier leaves out what needs the demo, real scans or a browser."""
    for item in items:
        if {"demo", "shared", "browser"}.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def search_all_rotations_only_where_asked(request, monkeypatch):
    """A phantom matches the template in no rotation, which would take seconds to find each time."""
    if not (request.node.get_closest_marker("all_rotations") or "shared" in request.fixturenames):
        monkeypatch.setattr(OrientationSearch, "in_all_rotations", lambda self: [self.as_stored()])


@pytest.fixture(autouse=True)
def start_workers_only_where_asked(request, monkeypatch):
    """Forking a worker and filling its caches can take as long as a test's small job."""
    if not (request.node.get_closest_marker("workers") or "shared" in request.fixturenames):
        monkeypatch.setattr(executors, "run_locally", lambda jobs, *_: executors.run_serially(jobs))


@pytest.fixture(scope="session")
def common_folder(tmp_path_factory):
    """The temporary folder that all workers of pytest-xdist share."""
    own = tmp_path_factory.getbasetemp()
    return own.parent if "PYTEST_XDIST_WORKER" in os.environ else own


@pytest.fixture(scope="session", autouse=True)
def reuse_slow_results(common_folder):
    # Each job would otherwise import Matplotlib after its fork.
    charts.load_matplotlib()
    with pytest.MonkeyPatch.context() as patch:
        reuse.install(patch, common_folder / "reused")
        yield


@pytest.fixture(autouse=True)
def compute_afresh_where_asked(request, monkeypatch):
    if request.node.get_closest_marker("afresh"):
        monkeypatch.setattr(reuse, "enabled", False)


@pytest.fixture(scope="session")
def shared():
    """The folder of real scans and peer results, which is no part of the repository."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the real scans in ../shared/data")
    return SHARED


@pytest.fixture(scope="session")
def build_once(common_folder):
    """Return `build_once(name, build)`: a folder that `build(folder)` fills once for all workers.

    The workers of pytest-xdist share the folder, so no test may change it.
    """

    def built(name, build):
        folder, done = common_folder / name, common_folder / f"{name}.done"
        with (common_folder / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not done.exists():
                folder.mkdir(exist_ok=True)
                build(folder)
                done.touch()
        return folder

    return built


@pytest.fixture(scope="session")
def demo(build_once):
    """A folder with `bids` and `out`, of the demo's four participants that have a BOLD run.

    Tests that change it use `own_demo`.
    """

    def build(folder):
        write_demo(folder / "bids", ("sub-01", "sub-02", "sub-03", "sub-04"))
        ran = bids_flipqc(folder / "bids", folder / "out", "participant", "group")
        assert ran.code == 0, ran.err

    return build_once("demo", build)


@pytest.fixture
def own_demo(demo, tmp_path):
    copy = shutil.copytree(demo, tmp_path / "copy", copy_function=shutil.copyfile)
    return copy / "bids", copy / "out"


@pytest.fixture(scope="module")
def browser():
    program = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or shutil.which("google-chrome")
    )
    if not program:
        (pytest.fail if os.environ.get("FLIPQC_REQUIRE_BROWSER") else pytest.skip)(
            "needs Chromium on PATH"
        )
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=program)
        yield launched
        launched.close()


@pytest.fixture
def visit(browser):
    """Opens a page, and fails the test on a console error, a dialog or a stray request."""
    contexts, problems = [], []

    def open_page(path, **settings):
        contexts.append(browser.new_context(viewport={"width": 1280, "height": 800}, **settings))
        page = contexts[-1].new_page()
        page.on("console", lambda m: m.type in ("error", "warning") and problems.append(m.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("dialog", lambda dialog: (problems.append(dialog.message), dialog.dismiss()))

        def is_allowed(request):
            beside = request.url.startswith(f"{path.parent.as_uri()}/") and "_key-" in request.url
            return beside or request.is_navigation_request()

        page.on("request", lambda r: is_allowed(r) or problems.append(r.url))
        page.goto(path.as_uri())
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert problems == []
