"""Run folders on S3, as moto serves it on this machine's loopback. Nothing else is ever contacted."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from threading import Barrier, BrokenBarrierError
from uuid import uuid4

import fsspec
import pytest

import irl_lightning as irl
from irl_lightning.places import locate
from irl_lightning.results import folder
from tests.training.problem import Before, assert_same_fit, data, model, send

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The fit stopped")]
QUIET = {"enable_progress_bar": False}


@pytest.fixture(scope="module")
def other_client():
    """Start the mock and point s3:// at it. Yields a client that shares no cache with the package's."""
    s3fs, servers = pytest.importorskip("s3fs"), pytest.importorskip("moto.server")
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        server = servers.ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
        server.start()
        endpoint = f"http://127.0.0.1:{server.get_host_and_port()[1]}"
        variables = dict.fromkeys(("CONFIG_FILE", "SHARED_CREDENTIALS_FILE"), os.devnull)
        variables |= dict.fromkeys(("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"), "dummy")
        variables |= {
            "EC2_METADATA_DISABLED": "true",
            "ENDPOINT_URL": endpoint,
            "DEFAULT_REGION": "us-east-1",
        }
        for name, value in variables.items():
            patch.setenv(f"AWS_{name}", value)
        patch.setenv("no_proxy", "127.0.0.1")
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"})
        try:
            yield s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)
        finally:
            s3fs.S3FileSystem.clear_instance_cache()
            server.stop()


@pytest.fixture
def url(other_client, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    other_client.mkdir(bucket := uuid4().hex)
    yield f"s3://{bucket}"
    assert not list(tmp_path.iterdir())


def test_simultaneous_runs_get_a_version_each(url, monkeypatch):
    claim, together = folder._claim, Barrier(4)

    def colliding(version):
        if not together.broken and version.name == "version_0":  # all four first choose the same number
            with suppress(BrokenBarrierError):
                together.wait()
            together.abort()
        return claim(version)

    monkeypatch.setattr(folder, "_claim", colliding)
    with ThreadPoolExecutor(4) as pool:
        versions = list(pool.map(folder.new_version, [locate(f"{url}/lightning_logs")] * 4))
    assert len({each.name for each in versions}) == 4


def test_versions_follow_other_processes_runs_and_leave_no_claim(url, other_client):
    def fit(estimator):
        return irl.fit(estimator, data(), default_root_dir=url, max_steps=1, **QUIET)

    assert fit(model()).folder.name == "version_0"
    list(locate(f"{url}/lightning_logs").iterdir())
    other_client.pipe(f"{url}/lightning_logs/version_1/config.yaml", b"theirs")
    with pytest.raises(ValueError, match="replce"):
        fit(model(anchor_action="replce"))
    assert fit(model()).folder.name == "version_2"
    assert other_client.cat(f"{url}/lightning_logs/version_1/config.yaml") == b"theirs"
    assert not [name for name in other_client.find(url) if ".claim" in name]


def test_a_stopped_run_resumes_and_another_process_sees_it(url, other_client):
    def fit(*callbacks, **options):
        return irl.fit(
            model(), data(batch_size=16), callbacks=list(callbacks), max_epochs=2, **QUIET, **options
        )

    with pytest.raises(SystemExit):
        fit(Before(2, send(signal.SIGTERM)), out=f"{url}/run")
    with pytest.raises(ValueError, match="not empty"):
        fit(out=f"{url}/run")
    other_client.copy(f"{url}/run/checkpoints/last.ckpt", f"{url}/seen/checkpoints/last.ckpt")
    irl.load(f"{url}/seen")
    list(locate(f"{url}/seen/checkpoints").iterdir())
    result = fit(counter := Before(), out=f"{url}/run", resume=True)
    assert counter.steps == 4
    assert_same_fit(result, fit(logger=False, enable_checkpointing=False))
    other_client.copy(f"{url}/run/checkpoints/last.ckpt", f"{url}/seen/checkpoints/last.ckpt")
    assert_same_fit(irl.load(f"{url}/seen"), result)
    result.save(f"{url}/copy")
    assert_same_fit(irl.load(f"{url}/copy"), result)
