"""`fedocr server run`: the simulation's round, over real sites."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import httpx

from fedocr.core.errors import RunError, UserError
from fedocr.core.terminal import note
from fedocr.core.threads import worker_pool
from fedocr.data.labels import read_labels
from fedocr.data.lines import Lines
from fedocr.deploy.server.contact import Contact
from fedocr.deploy.server.folder import ServerFolder
from fedocr.deploy.server.grid import Features, SiteGrid
from fedocr.deploy.server.idle import BusyRounds
from fedocr.deploy.server.journal import RecordedGrid
from fedocr.deploy.server.link import Channel, Link
from fedocr.deploy.server.offer import Offer, announce, make_offer, refuse_simulation_settings
from fedocr.deploy.server.roster import announce_masks, server_roster
from fedocr.deploy.server.run_record import recorded_run
from fedocr.deploy.server.schedule import NotDue
from fedocr.federation.wire.features import RELEASED
from fedocr.run.folder import RunFolder, open_run
from fedocr.run.job import Job
from fedocr.run.loop import run_rounds
from fedocr.run.outputs import prepare_outputs, write_outputs
from fedocr.run.plan import Plan
from fedocr.run.preflight import preflight, require_budget
from fedocr.run.privacy_summary import privacy_summary
from fedocr.run.recipe import RELEASED_DEFAULTS, Recipe, load_recipe
from fedocr.run.start import begin
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.text.server.task import TextTask
from fedocr.training.state import RunState

MAX_FRUITLESS_RECONNECTIONS = 5
Result = TypeVar("Result")


@dataclass
class Rounds:
    server: ServerFolder
    deadline: float
    wait: float
    """Seconds to wait for a quorum of sites, or for a SuperLink that has gone."""
    open_channel: Callable[[], AbstractContextManager[Channel]] | None = None
    """Under `flwr run` the Flower run exists already."""
    skips: bool = False
    """Whether a spent budget is a reason to skip the run, and no error."""
    _features: Features = field(default_factory=dict)

    def run(
        self,
        recipe: Recipe,
        out: Path | None,
        resume: bool,
        overwrite: bool,
        recipe_file: Path | None = None,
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
        opening = open_run(out, recipe, resume, overwrite, recipe_file)
        with self.server.only_one("run"), opening as (folder, recipe):
            resuming = folder.recipe_path.exists() and not overwrite
            offer = make_offer(self.server, recipe, folder.path)
            announce(self.server, offer)
            if recipe.secure_aggregation:
                announce_masks(self.server)
            with worker_pool(recipe.workers) as pool:
                job, validation = _prepared(offer, folder, pool)
                if not resuming:  # It waits for sites, so whatever else can fail has come first.
                    self._require_budget(job.plan)
                    if (reachable := self._within_reach(offer, recipe, folder)) is not offer:
                        offer, (job, validation) = reachable, _prepared(reachable, folder, pool)
                preflight(job.plan, folder.path, resuming)
                begin(job, overwrite)
                return self._recorded(offer, job, validation, resuming) | {"out": str(folder.path)}

    def _within_reach(self, offer: Offer, asked: Recipe, folder: RunFolder) -> Offer:
        """Defaults give way to the connected sites' versions. What the user asked for does not."""
        if offer.needs <= RELEASED:
            return offer
        if offer.init:  # Its conversion to grey is no default.
            asked = asked.with_defaults(grey=offer.task.spec.grey)
        asked = asked.with_defaults(direction=offer.task.spec.direction, shaping=True)
        harmless = ("base", "trim", "widen", "grafting", "from_twin", "check_corrector")
        kept = {name: getattr(offer.plan.recipe, name) for name in harmless}
        asked = asked.with_defaults(**kept)  # They ask no more of a site than its bundle does.
        older = make_offer(self.server, asked.with_defaults(**RELEASED_DEFAULTS), folder.path)

        def choose(grid: SiteGrid) -> Offer:
            nodes = grid.get_node_ids()
            if not (behind := grid.lacking(dict.fromkeys(nodes, offer.needs))):
                return offer
            lacks = grid.lacking(dict.fromkeys(behind, older.needs))
            sites = ", ".join(sorted(map(grid.name_of, lacks or behind)))
            names = ", ".join(sorted(set().union(*(lacks or behind).values())))
            if lacks:
                raise UserError(
                    f"this run needs {names}, which these sites do not know: {sites}. Upgrade "
                    "fedocr there, or leave that setting out."
                )
            note(f"This run does without {names}. For that, upgrade fedocr at: {sites}.")
            return older

        return self._with_sites(offer, folder, choose)

    def _require_budget(self, plan: Plan) -> None:
        try:
            require_budget(plan)
        except UserError as error:
            if self.skips:
                raise NotDue(str(error)) from error
            raise

    def _recorded(
        self, offer: Offer, job: Job[TextTask], validation: Lines | None, resuming: bool
    ) -> dict[str, Any]:
        folder, is_private = job.folder, bool(job.plan.recipe.dp_epsilon)
        given = folder.path / "given.toml"
        is_set = given.exists() and load_recipe(given, {}).quorum
        sites = None if is_set else job.plan.recipe.clients
        with recorded_run(self.server, folder.path, job.plan.schedule.rounds, resuming) as run:

            def train(grid: RecordedGrid) -> RunState:
                # A site has only so many scores to give, and a test set shows round 0 without one.
                usual = replace(job.round_on(grid), scores_start=not job.test)
                busy = BusyRounds(usual, grid, self.wait, sites)
                return run_rounds(job, run.noting(grid, busy.play))

            state = self._with_sites(offer, folder, train)
            extra = {"clients": job.plan.recipe.clients, "run": run.name}
            extra |= privacy_summary(job.plan, state)
            summary = write_outputs(job, state, validation, extra=extra)
            run.note_summary(summary, job.plan.recipe.to_toml())
            model = ModelFile.load(folder.path / "model.fedocr")
            if model.weights is None:  # It runs on bits, and a site makes those from the weights.
                model = replace(model, weights=state.weights[: model.layout.size])

            def deliver(grid: RecordedGrid) -> dict[str, Any]:
                contact = Contact(self.server, grid.channel, self.deadline, self._features)
                return run.deliver(contact, model, offer.model.training_hash, is_private)

            return summary | {"delivery": self._with_sites(offer, folder, deliver)}

    def _with_sites(
        self, offer: Offer, folder: RunFolder, work: Callable[[RecordedGrid], Result]
    ) -> Result:
        """Do it again if the SuperLink restarts: rounds go on from their checkpoint."""
        assert offer.plan.rounds
        graph, quorum, failures = offer.model.training_hash, offer.plan.rounds.quorum, list[int]()
        while True:
            try:
                with (self.open_channel or self._link.open_run)() as channel:
                    grid = RecordedGrid(
                        channel,
                        self.server,
                        graph,
                        quorum,
                        self.wait,
                        self.deadline,
                        offer.task.spec.grey,
                        offer.always_needs,
                    )
                    grid.features = self._features  # So that a run asks each site only once.
                    grid.roster = server_roster(self.server)
                    if failures:
                        grid.wait_for_stragglers()
                    return work(grid)
            except httpx.HTTPError as error:
                failures.append(_rounds_done(folder))
                note("Lost the SuperLink. Waiting for `fedocr server start` to bring it back.")
                fruitless = failures.count(failures[-1]) > MAX_FRUITLESS_RECONNECTIONS
                if self.open_channel or fruitless or not self._link_returns(self.wait):
                    raise RunError(
                        f"the SuperLink does not answer ({str(error).partition(chr(10))[0]}). "
                        f"Start it, and go on with --resume --out {folder.path}."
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


def _prepared(
    offer: Offer, folder: RunFolder, pool: ThreadPoolExecutor
) -> tuple[Job[TextTask], Lines | None]:
    job = Job(offer.plan, offer.task, folder, pool, offer.init, _test_lines(offer), "", offer.model)
    return job, prepare_outputs(job)


def _test_lines(offer: Offer) -> Lines | None:
    recipe = offer.plan.recipe
    if not recipe.test:
        return None
    # A server has no other labels, so --format and --test-format mean the same.
    options = recipe.model_copy(update={"label_format": recipe.test_format or recipe.label_format})
    samples = read_labels(recipe.test, part="test", options=options)
    return offer.task.objective.load_test(samples, offer.task.spec, recipe.skip_bad)
