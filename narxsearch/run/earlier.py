"""`--start-from`: the first candidates and their weights, from an earlier run or model."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from narxsearch.errors import InputError
from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import pareto_front
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.families.direct import is_direct
from narxsearch.models.file import read_model
from narxsearch.models.graph import Network
from narxsearch.models.model import FittedModel
from narxsearch.physics.lowering import MODELLED, channels_named
from narxsearch.run.folder import read_manifest
from narxsearch.run.records import read_trials
from narxsearch.search.context import SearchContext
from narxsearch.tracking.journal import JOURNAL_NAME

log = logging.getLogger("narxsearch")
PROPOSER = "start-from"
# Of a run, so many of its best trials are taken, and as many of its front.
TAKEN = 4


def earlier_candidates(context: SearchContext) -> list[Candidate]:
    """Return the candidates, the best first. A run's come with each fold's weights, and a model's with its own."""
    if not context.spec.start_from:
        return []
    problem, path = context.problem, Path(context.spec.start_from).expanduser()
    model = _model(context)
    if (path / JOURNAL_NAME).exists():
        trials = [t for t in read_trials(path) if t.outcome.status == "ok" and len(t.outcome.fits[0].members) == 1]
        front = pareto_front(trials)
        chosen = [*sorted(trials, key=lambda trial: trial.outcome.score)[:TAKEN], *front[:: 1 + len(front) // TAKEN]]
        found = [
            (t.candidate, [fit.members[0].network for fit in t.outcome.fits])
            for t in {t.number: t for t in chosen}.values()
        ]
    else:
        family, settings = str(model.about.get("family", "")), context.training_settings()
        found = [
            (Candidate(m.network, m.transforms[0].kind, settings, 0, family=family), [m.network])
            for m in _distinct(model.ensemble)[: 2 * TAKEN]
        ]
    candidates = []
    for seed, (candidate, networks) in enumerate(found):
        if is_direct(networks[0]) or candidate.settings.pooled or ("pooled", True) in networks[0].settings:
            continue  # It is fitted afresh in any case.
        if channels_named(networks[0], MODELLED):  # Equations hold the scaling of the rows that they were built for.
            continue
        transform = candidate.transform if candidate.transform in problem.transforms else "none"
        networks = [
            _rewired(networks[min(fold, len(networks) - 1)], model, context) for fold in range(len(problem.folds))
        ]
        kept = {
            name: getattr(candidate.settings, name)
            for name in ("trainer", "learning_rate", "decay", "prior", "recency")
        }
        settings = context.training_settings(**kept, window=min(candidate.settings.window, context.longest_window))
        starts = tuple(Ensemble.single(network, problem.transforms[transform]) for network in networks)
        if networks[0].size <= settings.max_weights and networks[0].depth <= (
            context.spec.max_lag or networks[0].depth
        ):
            origin = {"smoothing": candidate.smoothing, "family": candidate.family, "proposer": PROPOSER}
            candidates.append(Candidate(networks[0], transform, settings, seed, starts, **origin))  # type: ignore[arg-type]
    return candidates


def _distinct(ensemble: Ensemble) -> list[Member]:
    """The trained members, the heaviest first. Of several fits of one network, as bagging leaves, only that one."""
    found: dict[object, Member] = {}
    for member in sorted(ensemble.members, key=lambda member: -member.ensemble_weight):
        network = member.network
        found.setdefault((member.transforms[0].kind, network.units, *(edge[:3] for edge in network.edges)), member)
    return [member for member in found.values() if member.network.trained]


def _model(context: SearchContext) -> FittedModel:
    path = Path(str(context.spec.start_from)).expanduser()
    return read_model(path / "best.json" if path.is_dir() else path)


def check_start(context: SearchContext) -> None:
    """Raise InputError if `--start-from` does not suit this search, and warn if it may have seen held-out rows."""
    if not (path := context.spec.start_from):
        return
    roles, model = context.problem.roles, _model(context)
    if len(model.roles.targets) != len(roles.targets) or model.table.own_scale != context.pooled:
        raise InputError(f"--start-from {path} has another number of targets or of series than this search.")
    if missing := [name for name in model.lags if name not in (*roles.names, *model.roles.targets)]:
        raise InputError(f"--start-from {path} reads {missing[0]!r}, which is no input of this search.")
    if not _has_the_same_folds(context, Path(path).expanduser()):
        log.warning(f"If {path} was fitted on these rows, its networks' validation and test errors will flatter them.")


def _has_the_same_folds(context: SearchContext, path: Path) -> bool:
    if not (path / JOURNAL_NAME).exists():
        return False
    _, spec, dataset = read_manifest(path)
    alike = all(getattr(spec, name) == getattr(context.spec, name) for name in ("test_share", "horizon", "simulate"))
    alike &= dataset.format_version == context.dataset.format_version
    return alike and np.array_equal(dataset.recordings.targets, context.dataset.recordings.targets, equal_nan=True)


def _rewired(network: Network, model: FittedModel, context: SearchContext) -> Network:
    """The network on this search's channels. One that the search lacks, or may not read so soon, is cut off."""
    problem = context.problem
    channels = {feature.name: channel for channel, feature in enumerate(problem.features, 1)}
    moved = [0, *(channels.get(feature.name, -1) for feature in model.features)]
    moved += range(1 + len(channels), 1 + len(channels) + network.channels - network.first_target)
    edges = []
    for edge in network.edges:
        source = moved[edge.source]
        if source >= 0 and not (0 < source <= len(channels) and edge.delay < problem.shortest_delay(source)):
            edges.append(edge._replace(source=source))
        elif edge.fixed:  # A product keeps both of its factors.
            edges.append(edge._replace(source=0, weight=0.0))
    return replace(network, inputs=len(channels), edges=tuple(edges), past=problem.past, settings=())
