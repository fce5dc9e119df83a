"""Other devices, clusters, checkpoints and saved results."""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster
from support import BUSY, CHAIN, FIRST_TEN, LIGHT, MM1, TRANSIENT, mm1_queue, of_normal

import jaxsens as js

CONFIGS = Path(__file__).parents[2] / "configs"


def numbers(result):
    return np.array([(row.estimate, row.stderr) for row in result.rows])


ON_THREE_DEVICES = """
import collections, json, sys
import jaxsens as js
from jaxsens.engine import backends

calls, for_xla = collections.Counter(), backends._for_xla

def counting(job, arguments, device):
    compiled = for_xla(job, arguments, device)()
    return lambda: compiled._replace(call=lambda given: calls.update([device.id]) or compiled.call(given))

backends._for_xla = counting
result = js.estimate(*js.load(sys.argv[1]), samples=4_000_000, compiler="xla")
print(json.dumps(result.to_dict() | {"calls": calls}))
"""


@pytest.mark.slow
def test_several_devices_share_the_work_and_give_the_same_answer():
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    command = [sys.executable, "-c", ON_THREE_DEVICES, str(CONFIGS / "mg1.toml")]
    many = json.loads(subprocess.run(command, env=environment, capture_output=True, check=True).stdout)
    one = js.estimate(*js.load(CONFIGS / "mg1.toml"), samples=4_000_000, compiler="xla")
    assert many["device"].startswith("3 ×") and many["samples"] == one.samples
    assert sorted(many["calls"]) == ["0", "1", "2"]
    assert [row["estimate"] for row in many["rows"]] == pytest.approx(numbers(one)[:, 0], rel=1e-12)


@pytest.mark.slow
def test_a_cluster_gives_the_same_answer_though_a_worker_is_killed():
    study, params = js.load(CONFIGS / "mm1_transient.toml")
    options = {"method": "lr", "samples": 4_000_000}
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50)
    with cluster, Client(cluster) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(text):
            if victims and not text.split(": ")[1].startswith("2,048 "):
                os.kill(victims.pop(), 9)

        found = js.estimate(study, params, executor=client, progress=kill_one, **options)
        predicted = js.what_if(study, params, {"lam": [1.2]}, samples=50_000, executor=client)
        compared = js.compare(study, params, methods=["lr"], samples=50_000, executor=client)
        negative = js.Study(lambda p: js.Queue(js.Normal(1, 1), js.Exponential(1)), js.Steps(9), MM1.measures)
        with pytest.raises(js.SimulationError, match="interarrival: drew a negative number"):
            js.estimate(negative, {}, executor=client)
    assert not victims and found.samples == 4_000_000
    assert numbers(found) == pytest.approx(numbers(js.estimate(study, params, **options)), rel=1e-9)
    assert numbers(predicted) == pytest.approx(numbers(js.what_if(study, params, {"lam": [1.2]}, samples=50_000)))
    assert numbers(compared) == pytest.approx(numbers(js.compare(study, params, methods=["lr"], samples=50_000)))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_answer(tmp_path):
    saved, config = tmp_path / "run.npz", CONFIGS / "service_level.toml"
    options = {"method": "kernel", "samples": 30_000_000, "progress": False}
    code = f"import jaxsens as js; js.estimate(*js.load({str(config)!r}), checkpoint={str(saved)!r}, **{options})"
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        while process.poll() is None and not (saved.exists() and saved.stat().st_size > 50_000):
            time.sleep(0.02)
        process.kill()
    assert process.returncode != 0
    study, params = js.load(config)
    resumed = js.estimate(study, params, checkpoint=saved, **options)
    assert numbers(resumed) == pytest.approx(numbers(js.estimate(study, params, **options)), rel=1e-12)


@pytest.mark.slow
def test_a_checkpoint_of_anything_else_is_refused_and_kept(tmp_path):
    saved = tmp_path / "run.npz"
    js.estimate(FIRST_TEN, BUSY, samples=100, checkpoint=saved)
    before = saved.read_bytes()
    longer = js.Study(mm1_queue, js.Steps(11), FIRST_TEN.measures)
    for study, params, seed in [(FIRST_TEN, LIGHT, 0), (FIRST_TEN, BUSY, 1), (longer, BUSY, 0)]:
        with pytest.raises(js.InputError, match="different study"):
            js.estimate(study, params, samples=100, seed=seed, checkpoint=saved)
    assert saved.read_bytes() == before
    saved.write_text("my thesis")
    with pytest.raises(js.InputError, match="not a jaxsens checkpoint"):
        js.estimate(FIRST_TEN, BUSY, samples=100, checkpoint=saved)
    assert saved.read_text() == "my thesis"


def test_stored_files_of_every_format_version_open(tmp_path):
    formats = Path(__file__).parents[1] / "data" / "formats"
    for stored in formats.glob("*.json"):
        assert js.load_result(stored).to_dict().items() >= json.loads(stored.read_text()).items()
    assert len(list(formats.glob("*.json"))) == 5


@pytest.mark.parametrize("version", [1, 2, 3])
def test_checkpoints_of_every_format_version_resume(tmp_path, version):
    formats = Path(__file__).parents[1] / "data" / "formats"
    saved = shutil.copy(formats / f"estimate-{version}.npz", tmp_path)
    resumed = js.estimate(FIRST_TEN, BUSY, method="ipa", samples=100, checkpoint=saved)
    assert resumed.samples == 200
    assert numbers(resumed) == pytest.approx(numbers(js.estimate(FIRST_TEN, BUSY, method="ipa", samples=200)), rel=1e-5)
    assert js.estimate(FIRST_TEN, BUSY, method="ipa", samples=300, checkpoint=saved).samples == 300
    saved, bowl = shutil.copy(formats / f"optimize-{version}.npz", tmp_path), of_normal(lambda x: (x - 1) ** 2)
    best = js.optimize(bowl, {"m": 3.0}, minimize="y", variables={"m": {}}, iterations=300, batch=256, checkpoint=saved)
    with np.load(formats / f"optimize-{version}.npz") as stored:
        first_stage = next(stored[name][:, 0] for name in stored if stored[name].shape == (100, 1))
    assert best.history["variables"]["m"][:100] == first_stage.tolist()
    assert best.solution["m"] == pytest.approx(1, abs=0.05)


def test_results_load_again(tmp_path):
    results = [
        js.estimate(MM1, LIGHT, samples=1000),
        js.what_if(TRANSIENT, CHAIN, {"lam": [1.1]}, samples=1000),
        js.compare(MM1, LIGHT, methods=["ipa"], samples=1000),
    ]
    for result in results:
        result.save(tmp_path / "result.json")
        loaded = js.load_result(tmp_path / "result.json")
        assert type(loaded) is type(result) and loaded.to_dict() == result.to_dict() and repr(loaded) == repr(result)
    assert js.load_result(tmp_path / "result.json")["sojourn"].grad == results[0]["sojourn"].grad


@pytest.mark.parametrize(
    ("text", "message"),
    [("[1]", "no version"), ("{", "not JSON"), ('{"version": 99}', "newer"), ('{"version": 1}', "not a whole")],
)
def test_bad_result_files(tmp_path, text, message):
    (tmp_path / "result.json").write_text(text)
    with pytest.raises(js.InputError, match=message):
        js.load_result(tmp_path / "result.json")
