"""Giving Ciw the very times and routes that jaxsens draws, so that the two can be compared customer by customer."""

import itertools
import math

import ciw
import jax
import numpy as np

import jaxsens as js

END, USES = 150.0, 3000


class _Drawn(ciw.dists.Distribution):
    """Ciw copies a distribution, so this holds the function that it calls."""

    def __init__(self, draw):
        self.draw = draw

    def sample(self, t=None, ind=None):
        return self.draw(t, ind)


class _Routes(ciw.routing.NodeRouting):
    def __init__(self, served, quitting):
        self.served, self.quitting = served, quitting

    def next_node(self, ind):
        return self.simulation.nodes[self.served()]

    def next_node_for_jockeying(self, ind):
        return self.simulation.nodes[self.quitting()]


class Replay:
    def __init__(self, network, seed=0):
        self.network, self.uniforms, self._random = network, {}, np.random.default_rng(seed)

    def _uniforms(self, draw, shape=()):
        self.uniforms[draw] = self._random.uniform(size=(USES, *shape))
        return self.uniforms[draw]

    def law(self, name, kind):
        if (law := getattr(self.network.stations[name], kind)) is None:
            return ciw.dists.Deterministic(1) if kind == "batch" else None
        uniforms = self._uniforms(f"{name}.{kind}", law.noise_shape)
        if isinstance(law, js.Schedule):
            gap, following = jax.jit(lambda now, u: law.at(now).sample(u)), iter(uniforms)
            return _Drawn(lambda now, _: float(gap(float(now or 0), next(following))))
        values = iter(np.asarray(law.sample(uniforms), int if kind == "batch" else float).tolist())

        def draw(now, customer):  # jaxsens draws a patience only for one who has to wait
            node = customer.simulation.nodes[customer.node] if kind == "patience" else None
            return math.inf if node and any(not server.busy for server in node.servers) else next(values)

        return _Drawn(draw)

    def _route(self, draw, routing):
        places = [*(list(self.network.stations).index(target) + 1 for target in routing), -1]
        if not routing or list(routing.values()) == [1]:
            return lambda: places[0]
        chosen = iter(np.searchsorted(np.cumsum(list(routing.values())), self._uniforms(draw)))
        return lambda: places[next(chosen)]

    def simulation(self):
        """A node for each station, none of which shares its pool."""
        stations = self.network.stations
        pools = [self.network.pools.get(one.pool, {"servers": one.servers}) for one in stations.values()]
        routers = [
            _Routes(
                self._route(f"{name}.route", one.routing),
                self._route(f"{name}.route_after_abandoning", one.after_abandoning),
            )
            for name, one in stations.items()
        ]
        kinds = {"arrival": "interarrival", "service": "service", "reneging_time": "patience", "batching": "batch"}
        disciplines = [pool.get("discipline") for pool in pools]
        theirs = ciw.create_network(
            **{f"{key}_distributions": [self.law(name, kind) for name in stations] for key, kind in kinds.items()},
            number_of_servers=[math.inf if pool.get("discipline") == "sharing" else pool["servers"] for pool in pools],
            ps_thresholds=[pool["servers"] if pool.get("discipline") == "sharing" else 1 for pool in pools],
            queue_capacities=[one.capacity - one.servers if one.capacity else math.inf for one in stations.values()],
            service_disciplines=[
                getattr(ciw.disciplines, "LIFO" if kind == "lifo" else "FIFO") for kind in disciplines
            ],
            routing=ciw.routing.NetworkRouting(routers),
        )
        run = ciw.Simulation(theirs, node_class=[ciw.PSNode if kind == "sharing" else ciw.Node for kind in disciplines])
        tickets = itertools.count(-1, -1)
        for station, node in zip(stations.values(), run.transitive_nodes, strict=True):
            for _ in range(station.initial):
                node.accept(ciw.Individual(next(tickets), simulation=run))
            node.update_next_event_date()
        return run

    def assert_same_customers(self, run, name_of=None):
        """Each wait, sojourn and fate, and the moment at which it is known."""
        names = list(self.network.stations)
        run.simulate_until_max_time(END + 60)
        visits = {}
        for record in run.get_all_records():  # a visit has one more record for each interruption
            name = name_of(record) if name_of else names[record.node - 1]
            visits.setdefault((name, record.id_number, record.arrival_date), []).append(record)
        theirs = {f"{name}.{output}": [] for name in names for output in ("wait", "sojourn", "abandoned", "loss")}
        for (name, _, arrival), (first, *rest) in visits.items():
            end = [first, *rest][-1].exit_date
            if first.record_type in ("rejection", "renege"):
                theirs[f"{name}.{'loss' if first.record_type == 'rejection' else 'abandoned'}"].append((end, 1.0))
            else:
                theirs[f"{name}.wait"].append((first.service_start_date, first.service_start_date - arrival))
                theirs[f"{name}.sojourn"].append((end, end - arrival))
        study = js.Study(lambda p: self.network, js.Time(END), {"number": js.Mean("number")})
        paths = js.simulate(study, {}, uniforms=self.uniforms, precision="float64")
        for output, expected in theirs.items():
            values = paths.outputs.get(output, np.full_like(paths.time, np.nan))[0]
            seen = (values == 1 if output.endswith(("loss", "abandoned")) else ~np.isnan(values)) & (
                paths.time[0] < END
            )
            ours, expected = (
                np.c_[paths.time[0], values][seen],
                np.reshape([x for x in expected if x[0] < END], (-1, 2)),
            )
            assert len(ours) == len(expected) and (len(ours) > 20 or output.endswith(("loss", "abandoned"))), output
            np.testing.assert_allclose(np.sort(ours, 0), np.sort(expected, 0), atol=1e-7, err_msg=output)
