"""A simulation's clients, as nodes of a Grid, on either engine."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace

from flwr.clientapp.typing import ClientAppCallable

from fedocr.core.threads import worker_count
from fedocr.data.lines import Lines
from fedocr.federation.client import Site
from fedocr.federation.server.round import Blend, Round
from fedocr.run.job import Job
from fedocr.run.preflight import preflight
from fedocr.run.start import begin
from fedocr.runtime.network import LiteRtNetwork
from fedocr.runtime.pair import NetworkPair
from fedocr.simulation.cluster.connection import ray_session
from fedocr.simulation.faults import faulty_app, faulty_clients
from fedocr.simulation.forks import CAN_FORK, ForkedApp
from fedocr.simulation.local_grid import LocalGrid
from fedocr.simulation.privacy import discard_own_ledger
from fedocr.simulation.residuals import with_stored_residuals
from fedocr.simulation.roster import simulated_roster
from fedocr.training.state import RunState

FORKED_FROM_LINES = 2000
"""Of all that a run's clients train on. A shorter run is over before forks would pay."""
Clients = Mapping[str, tuple[Lines, Lines]]
"""By name, each client's lines to train on and its held-out ones."""


@contextmanager
def simulated_round(job: Job, clients: Clients, overwrite: bool) -> Iterator[Round]:
    """For any task. The run's folder is begun once the engine and the ledger have agreed."""
    resuming = job.folder.recipe_path.exists() and not overwrite
    with _engine_grid(job, clients) as (grid, start_workers):
        preflight(job.plan, job.folder.path, resuming)
        if not resuming:
            discard_own_ledger(job.plan.recipe, job.folder.path)
        begin(job, overwrite)
        plain = job.round_on(grid)

        def rehearse(state: RunState) -> Blend:
            start_workers()  # This is a round's first work, so the pool is still idle.
            return plain.rehearse(state)

        has_held_out = any(held_out for _, held_out in clients.values())
        yield replace(plain, rehearse=rehearse, asks_scores=has_held_out)
    job.folder.discard_residuals()


@contextmanager
def _engine_grid(job: Job, clients: Clients) -> Iterator[tuple[LocalGrid, Callable[[], None]]]:
    """On the recipe's engine, with what starts its workers."""
    if job.plan.recipe.engine == "local":
        workers = worker_count(job.plan.recipe.workers)
        with closing(ForkedApp(_local_app(job, clients), _forks_for(job, workers))) as forked:
            yield _grid(job, clients, forked, job.pool, workers), forked.start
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
        pool = waiters.enter_context(ThreadPoolExecutor(workers))
        yield _grid(job, clients, app, pool, workers), lambda: None


def local_grid(job: Job, clients: Clients) -> LocalGrid:
    """On threads alone."""
    workers = worker_count(job.plan.recipe.workers)
    return _grid(job, clients, _local_app(job, clients), job.pool, workers)


def _local_app(job: Job, clients: Clients) -> ClientAppCallable:
    lines, network = list(clients.values()), job.client_network
    faulty = set(faulty_clients(job.plan.recipe, len(clients)))
    return faulty_app(
        lambda index: Site(job.task.objective, network, *lines[index]), job.plan.recipe, faulty
    )


def _forks_for(job: Job, workers: int) -> int:
    """TensorFlow does not survive a fork, and another package's objective may keep state."""
    assert job.plan.rounds
    network, schedule = job.client_network, job.plan.schedule
    parts = [network.recognizer, network.locator] if isinstance(network, NetworkPair) else [network]
    is_ours = type(job.task.objective).__module__.startswith("fedocr.")
    is_safe = CAN_FORK and is_ours and all(isinstance(part, LiteRtNetwork) for part in parts)
    cohort = job.plan.rounds.clients_per_round
    lines = schedule.rounds * cohort * schedule.local.steps * schedule.local.batch_size
    return min(workers, cohort) - 1 if is_safe and lines >= FORKED_FROM_LINES else 0


def _grid(
    job: Job, clients: Clients, app: ClientAppCallable, pool: Executor, workers: int
) -> LocalGrid:
    if job.plan.recipe.compression == "topk":
        app = with_stored_residuals(app, job.folder.residuals)
    grid = LocalGrid(app, len(clients), pool, workers, list(clients))
    grid.roster = simulated_roster(job.plan.recipe)
    return grid
