"""A simulation's clients, as nodes of a Grid."""

from collections.abc import Mapping

from fedocr.data.lines import Lines
from fedocr.federation.client_app import Site, make_client_app
from fedocr.federation.faults import faulty_clients, simulated_faults, with_fault
from fedocr.federation.local_grid import LocalGrid, client_index
from fedocr.run.job import Job

Clients = Mapping[str, tuple[Lines, Lines]]
"""By name, each client's lines to train on and its held-out ones."""


def local_grid(job: Job, clients: Clients) -> LocalGrid:
    """The job learns the nodes' names."""
    names, faulty = list(clients), faulty_clients(job.recipe, len(clients))
    sites = [Site(job.client_network, *lines) for lines in clients.values()]
    for index in faulty:
        sites[index] = with_fault(sites[index], job.recipe)
    app = make_client_app(
        lambda context: sites[client_index(context.node_id)], simulated_faults(job.recipe, faulty)
    )
    job.name_of = lambda node: names[client_index(node)]
    return LocalGrid(app, len(sites), job.pool)
