"""`fedocr server rollout` and `rollback`, and the end of a run."""

import hashlib
import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from fedocr.core.errors import RunError, UserError
from fedocr.core.terminal import note
from fedocr.deploy.server.contact import Contact
from fedocr.deploy.server.courier import Courier, Result, result, said
from fedocr.deploy.server.folder import ServerFolder, now
from fedocr.deploy.server.history import History, Rollout, held_model, held_path, hold
from fedocr.deploy.server.scores import evaluate
from fedocr.runtime.modelfile import ModelFile

CLEAR_DROP, STANDARD_ERRORS = 0.1, 2
"""Sums of scores cannot be paired by line, so they need a wider margin than a site does."""
AWAY = "it gets this when it connects"
SENT_BEFORE = "it got this model before, and only `rollout --force` sends it again"
Outcome = dict[str, Any]
"""The `model`, whether it is `released`, the `objection` that stopped it, and the `sites`."""


def share_of_sites(server: ServerFolder, share: float) -> list[str]:
    """In an order that stays, so that a larger share holds the smaller one."""
    names = [site.name for site in server.active_sites()]
    names.sort(key=lambda name: hashlib.sha256(name.encode()).digest())
    return sorted(names[: math.ceil(share * len(names) - 1e-9)])


def roll_out(
    contact: Contact,
    model: ModelFile,
    graph: str,
    sites: list[str] | None = None,
    force: bool = False,
    may_score: bool = True,
) -> Outcome:
    """Sites that can judge a model get it first. If most of them decline it, it is taken back."""
    server = contact.server
    names = sites or [site.name for site in server.active_sites()]
    with Courier.working(contact) as courier:
        hold(server, model, graph)
        history, rollout = History.load(server), Rollout(model=model.id, sites=sites)
        last = history.rollouts[-1] if history.rollouts else None
        if last and (last.model, last.sites) == (model.id, sites) and not last.taken_back_at:
            rollout = rollout if last.taken_back else last  # A repeat adds nothing.
        incumbent, present = history.released, [name for name in names if name in courier.nodes]
        older = courier.older(present)
        judges = [name for name in present if name not in older]
        _put(history, rollout)
        # One that has only just connected may still use a model that was taken back.
        courier.notify(history, [n for n in courier.behind(judges) if history.withdrawn(n)])
        with _on_trial(server, rollout):
            results = courier.send(rollout, graph, judges)
            objection = None if force else _objection(results)
            unheard = [*older, *(n for n in results if results[n]["outcome"] == "received")]
            is_unjudged = not any(found["compared"] for found in results.values())
            if may_score and is_unjudged and unheard and incumbent and not (force or objection):
                objection = _objection_by_scores(contact, model, graph, incumbent, unheard)
        rollout.declined = {
            n: r["reason"] for n, r in results.items() if r["outcome"] == "declined"
        }
        rollout.taken_back = now() if objection else None
        with History.editing(server) as history:
            _put(history, rollout)
        if objection:
            courier.remember(history, results, results)
            results |= _undo(courier, history, model.id, results.keys() - rollout.declined.keys())
            results |= dict.fromkeys(older, result(model.id, "not sent", None))
        else:
            # Sent again, it would replace the one earlier model that such a site keeps.
            served = [
                name for name in older if courier.installed_at(name) == model.id and not force
            ]
            results |= dict.fromkeys(served, result(model.id, "current", SENT_BEFORE))
            results |= courier.send(rollout, graph, older.difference(served))
            courier.remember(history, results, results)
    absent = result(model.id, "away", None if objection else AWAY)
    outcome = {"model": model.id, "released": history.released == model.id, "objection": objection}
    return outcome | {"sites": {name: results.get(name, absent) for name in names}}


@contextmanager
def _on_trial(server: ServerFolder, rollout: Rollout) -> Iterator[None]:
    """It counts as taken back until it is judged, so that a crash leaves it at no site."""
    with History.editing(server) as history:
        if is_new := all(known.token != rollout.token for known in history.rollouts):
            _put(history, rollout.model_copy(update={"taken_back": now()}))
    try:
        yield
    except BaseException:
        if is_new:
            note(f"The rollout of {rollout.model} was cut short. It is taken back already.")
        raise


def _undo(
    courier: Courier, history: History, model: str, names: Collection[str]
) -> dict[str, Result]:
    """A model of an earlier rollout is not withdrawn, so the later one is sent again instead."""
    strays = [name for name in names if model not in history.withdrawn(name)]
    undone = {}
    for name, found in courier.catch_up(names, again=strays).items():
        if found["model"] != model and found["outcome"] in ("installed", "current"):
            found = result(model, "went back", f"to {found['model']}")
        undone[name] = found | {"model": model}
    return undone


def _put(history: History, rollout: Rollout) -> None:
    history.rollouts = [*(r for r in history.rollouts if r.token != rollout.token), rollout]


def _objection(results: dict[str, Result]) -> str | None:
    """A site with nothing to compare it with takes anything, so it has no vote."""
    against = sum(found["outcome"] == "declined" for found in results.values())
    others = (found for found in results.values() if found["outcome"] != "declined")
    backing = sum(found["compared"] or found["outcome"] == "current" for found in others)
    if against > backing:
        return f"{against} of the {against + backing} sites that judged it declined it"
    return None


def _objection_by_scores(
    contact: Contact, model: ModelFile, graph: str, incumbent: str, names: Collection[str]
) -> str | None:
    """Where no site tells a verdict, the sums of their scores may."""
    server = contact.server
    if incumbent == model.id or not held_path(server, incumbent).exists():
        return None
    old_graph = History.load(server).models[incumbent].graph
    old = evaluate(contact, held_model(server, incumbent), old_graph, names)
    new = evaluate(contact, model, graph, names) if old["lines"] else old
    if not new["lines"]:
        return None
    was, now = old["line_accuracy"], new["line_accuracy"]
    error = math.sqrt(was * (1 - was) / old["lines"] + now * (1 - now) / new["lines"])
    if was - now <= max(CLEAR_DROP, STANDARD_ERRORS * error):
        return None
    return f"it reads {now:.0%} of the sites' held-out lines right, and the released one {was:.0%}"


def take_back(server: ServerFolder, prefix: str | None, sites: list[str]) -> tuple[str, list[str]]:
    """On record only. Gives the model, and the sites that it had been meant for."""
    among = sites or [site.name for site in server.active_sites()]
    with server.delivery_lock(), History.editing(server) as history:
        standing = [r for r in history.standing if not sites or any(map(r.stands_at, sites))]
        model = history.find(prefix) if prefix else standing[-1].model if standing else None
        if not (own := [rollout for rollout in standing if rollout.model == model]):
            what = f"model {model} is not rolled out" if model else "no model is rolled out"
            raise UserError(
                f"{what}{' there' * bool(sites)}, so there is nothing to take back. See "
                "`fedocr server history`."
            )
        reached = [name for name in among if any(rollout.stands_at(name) for rollout in own)]
        for rollout in own:
            if sites:
                rollout.taken_back_at += filter(rollout.stands_at, sites)
            if not sites or (rollout.sites and not any(map(rollout.stands_at, rollout.sites))):
                rollout.taken_back = now()
    return own[0].model, reached


def announce_withdrawal(contact: Contact, names: Collection[str]) -> dict[str, Result]:
    with Courier.working(contact) as courier:
        quiet = result(None, "told", "it was not using the model, or does not say")
        return dict.fromkeys(set(names) & courier.nodes.keys(), quiet) | courier.catch_up(names)


def tell(outcome: Outcome) -> None:
    """A run's notes on its delivery."""
    sites, model = outcome["sites"], outcome["model"]
    stored = [name for name in sites if sites[name]["outcome"] in ("installed", "current")]
    received = [name for name in sites if sites[name]["outcome"] == "received"]
    fate = "reached" if received else "is stored at"
    note(f"The finished model, {model}, {fate} {len(stored) + len(received)} sites.")
    for name, found in sites.items():
        if name in received:
            note(f"  {name}: received: its policy keeps the verdict to itself")
        elif name not in stored:
            note(f"  {name}: {said(found)}")


def require_standing(outcome: Outcome) -> None:
    if outcome["objection"]:
        raise RunError(
            f"model {outcome['model']} is not released: {outcome['objection']}. The sites keep "
            f"what they had. To release it all the same: fedocr server rollout {outcome['model']} "
            "--force"
        )
