"""The driver's side: each message goes to an actor, with its client's lines."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import cache, partial

import ray
from flwr.app import Context, Message
from flwr.clientapp.typing import ClientAppCallable

from fedocr.core.errors import UserError
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.run.job import Job
from fedocr.simulation.cluster.actors import Actors
from fedocr.simulation.cluster.worker import Parcel, Setup, load_app, parcel_of
from fedocr.simulation.local_grid import client_index


@contextmanager
def remote_app(
    job: Job, clients: Sequence[tuple[Lines, Lines]], faulty: Collection[int]
) -> Iterator[tuple[ClientAppCallable, int]]:
    """Within a Ray session. Gives the app, and how many calls it can serve at once."""
    cpus = sum(int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"])
    if not cpus:
        raise UserError(
            f"the Ray cluster at {job.plan.recipe.ray_address} has no CPUs. Add a node."
        )
    count = min(cpus, job.plan.recipe.workers or cpus, job.plan.recipe.clients_per_round or cpus)
    note(f"{count} Ray worker{'s' * (count > 1)}")
    setup = ray.put(
        Setup(job.plan.recipe, job.task.objective, job.client_network, frozenset(faulty))
    )

    @cache
    def parcels(index: int) -> "ray.ObjectRef[list[Parcel]]":
        return ray.put([parcel_of(lines) for lines in clients[index]])

    with closing(Actors(count)) as actors:

        def app(message: Message, context: Context) -> Message:
            load = partial(load_app, setup, parcels(client_index(context.node_id)))
            return actors.run(load, message, context)

        yield app, count
