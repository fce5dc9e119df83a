"""What an accelerator would be given, tried on the CPU. `make gpu-check` compiles it for a real card."""

import collections
import re
from concurrent.futures import Future

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import BUSY, FIRST_TEN, mm1_queue, of_normal

import jaxsens as js
from jaxsens.engine import backends, simulator
from jaxsens.engine.hardware import NARROWEST, Hardware
from jaxsens.engine.lanes import LANES, vectorised
from jaxsens.estimators.estimator import Estimator
from jaxsens.planning import pilots
from jaxsens.planning.binding import bind
from jaxsens.runs import remote, workers
from jaxsens.runs.rounds import PAGE, PILOT
from jaxsens.runs.session import Options, Session
from jaxsens.stats import histogram
from jaxsens.unstable import memory_needed
from studies.compilers import distance
from studies.kernels import CASES, CONFIGS
from studies.launches import Cost, Module

CARD = Hardware("gpu", "a card", 2**36)


@pytest.fixture
def jobs(monkeypatch):
    """The CPU passes for a GPU. This lists each job that is run, with its tasks."""
    seen, run = [], workers.Workers.map

    def listing(self, function, tasks, width, **options):
        seen.append((function, tasks := list(tasks), width))
        return run(self, function, tasks, width, **options)

    monkeypatch.setattr(Hardware, "of", lambda device: CARD)
    monkeypatch.setattr(workers.Workers, "map", listing)
    monkeypatch.setattr(backends, "_building", collections.OrderedDict())
    monkeypatch.setattr(pilots, "_remembered", {})
    return seen


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["M/G/1, differences", "Dimerisation, phantoms", "Rework network", "Portfolio, 1,000 periods", "Inventory"],
)
def test_kernels_lower_with_no_host_call_no_rough_product_and_no_unordered_sum(name):
    kernel = CASES[name].on(CARD)
    tile, (leaves, tree) = vectorised(kernel.simulator, kernel.width, "gpu"), jax.tree.flatten(kernel.inputs)
    with jax.enable_x64():
        flat = jax.jit(lambda *leaves: jax.tree.leaves(tile(tree.unflatten(leaves))))
        text = jax.export.export(flat, platforms=["cuda", "tpu"])(*leaves).mlir_module()
    loops = [line for line in text.splitlines() if "stablehlo.while" in line and f"{kernel.width}xf64>" in line]
    assert kernel.width >= 2**16 and len(loops) >= 2, "the loops over tiles and over steps must carry all the lanes"
    assert "callback" not in text
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    sums = re.findall(r'"stablehlo.scatter".*\n.*\n.*stablehlo.add .* tensor<(\w+)>', text)
    assert all("HIGHEST" in line for line in products) and set(sums) <= {"i64"}
    assert (products and sums) or "Portfolio" not in name


@pytest.mark.slow
@pytest.mark.parametrize(("wide", "error"), [(True, 1e-11), (False, 1e-5)])
def test_a_histogram_is_the_same_in_any_order(wide, error):
    rng = np.random.default_rng(0)
    gaps, weights = rng.normal(size=4096), 1e-7 * rng.exponential(size=4096)

    def mass(order, in_any_order):
        with jax.enable_x64(wide):
            given = jnp.asarray(gaps[order]), jnp.asarray(weights[order])
            found = histogram.add(histogram.empty(False), histogram.locate(given[0]), *given, None, in_any_order)
            return np.asarray(found.mass)

    first, second = rng.permutation(4096), rng.permutation(4096)
    assert (mass(first, False) != mass(second, False)).any() and (mass(first, True) == mass(second, True)).all()
    assert abs(mass(first, True) - mass(first, False)).max() < error * weights.sum()


@pytest.mark.slow
def test_most_steps_of_a_long_run_are_useful_and_its_answer_is_the_cpus(jobs, monkeypatch):
    run_lane = simulator.run_lane

    def paying_for_the_longest(*arguments):
        sums, report = run_lane(*arguments)
        return sums, report._replace(steps=jax.lax.pmax(report.effort, LANES))

    study, params = js.load(CONFIGS / "mg1.toml")
    options = {"method": "ipa", "samples": 220_000_000}
    on_the_cpu = js.estimate(study, params, **options)
    backends._building.clear()
    jobs.clear()
    monkeypatch.setattr(simulator, "run_lane", paying_for_the_longest)
    paid = js.estimate(study, params, compiler="xla", **options)
    assert {width for _, _, width in jobs} == {NARROWEST, 8 * NARROWEST}
    assert 0.7 < on_the_cpu.steps / paid.steps < 1
    assert paid.samples == on_the_cpu.samples and distance(paid, on_the_cpu) < 0.05


def test_long_paths_keep_their_width(jobs):
    study = js.Study(mm1_queue, js.Steps(10**6), FIRST_TEN.measures)
    bound_study, vector = bind(study, BUSY)
    run = pilots.start_run(Estimator.of(js.IPA(), bound_study, [0]), Session(Options()), vector)
    assert run.replication.most_lanes < 1000 and run.launcher.width(run.replication, 10**6) == 2**17


@pytest.mark.slow
def test_a_search_fills_its_tile(jobs):
    bowl = of_normal(lambda x: (x - 1) ** 2)
    best = js.optimize(bowl, {"m": 2.0}, minimize="y", iterations=100, compiler="xla", audit=False)
    iterations = [(width, tasks) for _, tasks, width in jobs if tasks[0].page > PILOT // PAGE][:100]
    stages = {(width, sum(int(task.count) for task in tasks)) for width, tasks in iterations}
    assert stages and all(width == 2**14 and lanes % width == 0 for width, lanes in stages)
    assert best.solution["m"] == pytest.approx(1, abs=0.05)


def test_a_tile_that_outgrows_its_memory_is_narrowed():
    def compile_at(width):
        return (
            jax.jit(lambda x: jnp.sort(jnp.sin(jnp.outer(x, jnp.arange(1000.0)))).sum()).lower(np.ones(width)).compile()
        )

    small = Hardware("gpu", "a small card", 2**25)
    assert memory_needed(compile_at(2**14)) > 10 * small.budget
    assert small.budget / 4 < memory_needed(backends.within_memory(compile_at, 2**14, small)) <= small.budget


class Cluster:
    """Workers that take turns, share nothing with the client, and count the bytes that they are sent."""

    def __init__(self, monkeypatch, has_a_gpu=False):
        self.sent, self.memories = [], [collections.OrderedDict(), collections.OrderedDict()]
        self.patch, self.has_a_gpu = monkeypatch, has_a_gpu

    def submit(self, *call):
        self.sent.append(len(message := cloudpickle.dumps(call)))
        function, *arguments = cloudpickle.loads(message)
        with self.patch.context() as there:
            there.setattr(remote, "_received", self.memories[len(self.sent) % 2])
            if self.has_a_gpu:
                there.setattr(remote, "find_devices", lambda name: jax.local_devices())
                there.setattr(Hardware, "of", lambda device: CARD)
            (future := Future()).set_result(function(*arguments))
        return future


def test_constants_go_to_each_worker_once(monkeypatch):
    times, cluster = np.random.default_rng(0).exponential(size=200_000), Cluster(monkeypatch)
    study = js.Study(
        lambda p: js.Queue(js.Exponential(p["lam"]), js.Empirical(times)), js.Steps(10), FIRST_TEN.measures
    )
    for seed in range(3):
        found = js.estimate(study, {"lam": 0.5}, method="ipa", samples=200_000, seed=seed, executor=cluster)
    assert found.rows == js.estimate(study, {"lam": 0.5}, method="ipa", samples=200_000, seed=2).rows
    assert len(cluster.sent) > 15 and 2 <= sum(size > times.nbytes for size in cluster.sent) <= 4


@pytest.mark.slow
def test_a_client_with_no_gpu_may_ask_for_workers_with_one(monkeypatch):
    cluster, widths, vectorise = Cluster(monkeypatch, has_a_gpu=True), set(), remote.vectorised
    monkeypatch.setattr(remote, "vectorised", lambda job, width, _: widths.add(width) or vectorise(job, width, "gpu"))
    found = js.estimate(FIRST_TEN, BUSY, method="ipa", samples=5000, device="gpu", executor=cluster, compiler="xla")
    assert "a card" in found.device and widths == {NARROWEST} and any(cluster.memories)
    with pytest.raises(js.InputError, match="finds no gpu"):
        js.estimate(FIRST_TEN, BUSY, device="gpu", executor=Cluster(monkeypatch))


HLO = """
%step (a: f32[]) -> f32[] {
  %a = f32[] parameter(0)
  ROOT %b = f32[] fusion(%a), kind=kLoop, calls=%fused
}
%test (a: f32[]) -> pred[] {
  ROOT %b = pred[] fusion(%a), kind=kLoop, calls=%fused
}
%block (a: f32[]) -> f32[] {
  %b = (s32[], f32[]) while(%a), condition=%test, body=%step, backend_config={"known_trip_count":{"n":"8"}}
  ROOT %c = f32[] copy(%b)
}
%tile (a: f32[]) -> f32[] {
  %b = f32[] fusion(%a), kind=kLoop, calls=%fused
  ROOT %c = (s32[], f32[]) while(%b), condition=%test, body=%block
}
ENTRY %main (a: f32[]) -> f32[] {
  ROOT %b = (s32[], f32[]) while(%a), condition=%test, body=%tile
}
"""


def test_launches_are_counted_for_a_block_of_steps():
    assert Module(HLO).of_a_block() == Cost(launches=8 + 1 + 1, trips=1)
