"""A simulation's clients, as nodes of a Grid, on either engine."""

from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from flwr.clientapp.typing import ClientAppCallable

from fedocr.core.threads import worker_count
from fedocr.data.lines import Lines
from fedocr.federation.client import Site
from fedocr.federation.server.round import Round
from fedocr.run.job import Job
from fedocr.run.preflight import preflight
from fedocr.run.start import begin
from fedocr.simulation.cluster.connection import ray_session
from fedocr.simulation.faults import faulty_app, faulty_clients
from fedocr.simulation.local_grid import LocalGrid
from fedocr.simulation.privacy import discard_own_ledger
from fedocr.simulation.residuals import with_stored_residuals
from fedocr.simulation.roster import simulated_roster

Clients = Mapping[str, tuple[Lines, Lines]]
"""By name, each client's lines to train on and its held-out ones."""


@contextmanager
def simulated_round(job: Job, clients: Clients, overwrite: bool) -> Iterator[Round]:
    """For any task. The run's folder is begun once the engine and the ledger have agreed."""
    resuming = job.folder.recipe_path.exists() and not overwrite
    with _engine_grid(job, clients) as grid:
        preflight(job.plan, job.folder.path, resuming)
        if not resuming:
            discard_own_ledger(job.plan.recipe, job.folder.path)
        begin(job, overwrite)
        yield replace(job.round_on(grid), asks_scores=any(held for _, held in clients.values()))
    job.folder.discard_residuals()


@contextmanager
def _engine_grid(job: Job, clients: Clients) -> Iterator[LocalGrid]:
    """On the recipe's engine."""
    if job.plan.recipe.engine == "local":
        yield local_grid(job, clients)
        return
    with ExitStack() as stack:
        stack.enter_context(
            ray_session(job.plan.recipe.ray_address, worker_count(job.plan.recipe.workers))
        )
        from fedocr.simulation.cluster.engine import remote_app  # Ray must not load any earlier.

        waiters = ExitStack()  # They end after the actors that they may be waiting for.
        stack.callback(waiters.close)
        faulty = faulty_clients(job.plan.recipe, len(clients))
        app, workers = stack.enter_context(remote_app(job, list(clients.values()), faulty))
        yield _grid(job, clients, app, waiters.enter_context(ThreadPoolExecutor(workers)), workers)


def local_grid(job: Job, clients: Clients) -> LocalGrid:
    lines, network = list(clients.values()), job.client_network
    faulty = set(faulty_clients(job.plan.recipe, len(clients)))
    app = faulty_app(
        lambda index: Site(job.task.objective, network, *lines[index]), job.plan.recipe, faulty
    )
    return _grid(job, clients, app, job.pool, worker_count(job.plan.recipe.workers))


def _grid(
    job: Job, clients: Clients, app: ClientAppCallable, pool: Executor, workers: int
) -> LocalGrid:
    if job.plan.recipe.compression == "topk":
        app = with_stored_residuals(app, job.folder.residuals)
    grid = LocalGrid(app, len(clients), pool, workers, list(clients))
    grid.roster = simulated_roster(job.plan.recipe)
    return grid
