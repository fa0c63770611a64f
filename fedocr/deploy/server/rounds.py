"""`fedocr server run`: the simulation's ServerApp, over real sites."""

import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import httpx
from flwr.app import Context, RecordDict

from fedocr.core.errors import RunError, UserError
from fedocr.core.terminal import note
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.deploy.common.flower_internals import SUPERLINK_NODE_ID
from fedocr.deploy.device.app import INSTALL
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.grid import SiteGrid
from fedocr.deploy.server.link import Channel, Link
from fedocr.deploy.server.offer import Plan, plan_run, refuse_simulation_settings
from fedocr.federation.server.round import make_server_app
from fedocr.federation.wire.exchange import Exchange
from fedocr.federation.wire.messages import Request
from fedocr.run.folder import RunFolder, open_run
from fedocr.run.job import Job, worker_pool
from fedocr.run.outputs import write_outputs
from fedocr.run.privacy import integration as privacy
from fedocr.run.recipe import Recipe
from fedocr.runtime.modelfile import ModelFile

MAX_FRUITLESS_RECONNECTIONS = 5


@dataclass
class _SiteJob(Job):
    offered: ModelFile | None = None

    @property
    def graphs(self) -> dict[str, bytes]:
        """Those that the sites hold, byte for byte."""
        assert self.offered
        return self.offered.training_graphs


@dataclass
class Rounds:
    server: ServerFolder
    deadline: float
    wait: float
    """Seconds to wait for a quorum of sites, or for a SuperLink that has gone."""
    open_channel: Callable[[], AbstractContextManager[Channel]] | None = None
    """Under `flwr run` the Flower run exists already."""

    def run(
        self, recipe: Recipe, out: Path | None, resume: bool, overwrite: bool
    ) -> dict[str, Any]:
        refuse_simulation_settings(recipe, len(self.server.active_sites()))
        self._link = Link(self.server)
        if not self._link.is_up() and not (
            self.server.is_running("start") and self._link_returns(self.wait)
        ):
            raise UserError(
                f"the server in {self.server.path} is not running. Start it with "
                "`fedocr server start`."
            )
        with self.server.only_one("run"), open_run(out, recipe, resume, overwrite) as opened:
            folder, plan = opened[0], plan_run(self.server, opened[1])
            with worker_pool(plan.recipe.workers) as pool:
                job = _SiteJob(
                    plan.recipe,
                    plan.model.spec,
                    folder,
                    pool,
                    plan.init,
                    _test_lines(plan),
                    deadline=self.deadline,
                    offered=plan.model,
                )
                resuming = folder.recipe_path.exists() and not overwrite
                privacy.begin_run(job.recipe, folder.path, resuming)
                if overwrite:
                    folder.clear()
                folder.save_recipe(job.recipe)
                return self._recorded(job, plan.model.training_hash) | {"out": str(folder.path)}

    def _recorded(self, job: Job, graph: str) -> dict[str, Any]:
        """Keep `server status` informed."""
        record = {"out": str(job.folder.path.absolute()), "rounds": job.recipe.rounds}
        self.server.write_record("run", record | {"state": "running"})
        try:
            summary = self._train(job, graph)
        except Exception:
            self.server.write_record("run", record | {"state": "failed"})
            raise
        self.server.write_record("run", record | {"state": "finished"})
        return summary

    def _train(self, job: Job, graph: str) -> dict[str, Any]:
        app = make_server_app(lambda _: job)

        def play(grid: SiteGrid) -> None:
            app(grid, Context(grid.run.run_id, SUPERLINK_NODE_ID, {}, RecordDict(), {}))

        self._with_sites(job, graph, play)
        state = job.folder.load_state()
        assert state
        extra = {"clients": job.recipe.clients} | privacy.summary(job, state)
        summary = write_outputs(job, state, extra=extra)
        written = ModelFile.load(job.folder.path / "model.fedocr").weights
        request = Request(state.round, state.weights if written is None else written)
        self._with_sites(job, graph, lambda grid: self._deliver(grid, request))
        return summary

    def _deliver(self, grid: SiteGrid, request: Request) -> None:
        requests = {node: request.content() for node in grid.roll_call()}
        stored = Exchange(grid, request.round, self.deadline).ask(INSTALL, requests, bool)
        names = {grid.name_of(node) for node in stored}
        note(f"The finished model is stored at {len(names)} sites.")
        if missed := [site.name for site in self.server.active_sites() if site.name not in names]:
            note(f"Not at {', '.join(missed)}. To send it again, repeat this run with --resume.")

    def _with_sites(self, job: Job, graph: str, work: Callable[[SiteGrid], None]) -> None:
        """Do it again if the SuperLink restarts: rounds go on from their checkpoint."""
        failures: list[int] = []
        while True:
            try:
                with (self.open_channel or self._link.open_run)() as channel:
                    grid = SiteGrid(
                        channel, self.server, graph, job.recipe.need("quorum"), self.wait
                    )
                    job.name_of = grid.name_of
                    if failures:
                        grid.wait_for_stragglers()
                    return work(grid)
            except httpx.HTTPError as error:
                failures.append(_rounds_done(job.folder))
                note("Lost the SuperLink. Waiting for `fedocr server start` to bring it back.")
                fruitless = failures.count(failures[-1]) > MAX_FRUITLESS_RECONNECTIONS
                if self.open_channel or fruitless or not self._link_returns(self.wait):
                    raise RunError(
                        f"the SuperLink does not answer ({str(error).partition(chr(10))[0]}). "
                        f"Start it, and go on with --resume --out {job.folder.path}."
                    ) from error

    def _link_returns(self, seconds: float) -> bool:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            time.sleep(1)
            if self._link.is_up():
                return True
        return False


def _rounds_done(folder: RunFolder) -> int:
    state = folder.load_state()
    return state.round if state else 0


def _test_lines(plan: Plan) -> Lines | None:
    recipe = plan.recipe
    if not recipe.test:
        return None
    samples = read_labels(recipe.test, recipe.encoding, part="test")
    return Lines.load(samples, plan.model.spec, recipe.skip_bad)
