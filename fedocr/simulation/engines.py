"""A simulation's clients, as nodes of a Grid, on either engine."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from flwr.clientapp.typing import ClientAppCallable

from fedocr.data.lines import Lines
from fedocr.federation.client import Site
from fedocr.run.job import Job, worker_count
from fedocr.simulation.cluster.connection import ray_session
from fedocr.simulation.faults import faulty_app, faulty_clients
from fedocr.simulation.local_grid import LocalGrid, client_index
from fedocr.simulation.residuals import with_stored_residuals

Clients = Mapping[str, tuple[Lines, Lines]]
"""By name, each client's lines to train on and its held-out ones."""


@contextmanager
def simulated_grid(job: Job, clients: Clients) -> Iterator[LocalGrid]:
    """On the recipe's engine. The job learns the nodes' names."""
    if job.recipe.engine == "local":
        yield local_grid(job, clients)
        return
    with ExitStack() as stack:
        stack.enter_context(ray_session(job.recipe.ray_address, worker_count(job.recipe.workers)))
        from fedocr.simulation.cluster.engine import remote_app  # Ray must not load any earlier.

        waiters = ExitStack()  # They end after the actors that they may be waiting for.
        stack.callback(waiters.close)
        faulty = faulty_clients(job.recipe, len(clients))
        app, workers = stack.enter_context(remote_app(job, list(clients.values()), faulty))
        yield _grid(job, clients, app, waiters.enter_context(ThreadPoolExecutor(workers)), workers)


def local_grid(job: Job, clients: Clients) -> LocalGrid:
    lines, network = list(clients.values()), job.client_network
    faulty = set(faulty_clients(job.recipe, len(clients)))
    app = faulty_app(lambda index: Site(network, *lines[index]), job.recipe, faulty)
    return _grid(job, clients, app, job.pool, worker_count(job.recipe.workers))


def _grid(
    job: Job, clients: Clients, app: ClientAppCallable, pool: Executor, workers: int
) -> LocalGrid:
    names = list(clients)
    job.name_of = lambda node: names[client_index(node)]
    if job.recipe.compression == "topk":
        app = with_stored_residuals(app, job.folder.residuals)
    return LocalGrid(app, len(names), pool, workers)
