"""From parents to candidates: each a graph that was not tried before, with the weights it starts from."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from random import Random
from typing import NamedTuple

from narxsearch.evaluation.candidate import Candidate
from narxsearch.evaluation.trial import Trial, cutoffs
from narxsearch.evolution import selection
from narxsearch.evolution.alphabet import Alphabet
from narxsearch.evolution.encoding import encode
from narxsearch.evolution.guidance import GROWTHS, PRUNINGS, Sensitivity, prune_deeply, prune_edges
from narxsearch.evolution.individual import Individual
from narxsearch.evolution.laws import can_regress, is_law, laws
from narxsearch.evolution.lsystem import Genome, spelled
from narxsearch.evolution.mutations import MUTATIONS, crossover, layered, random_genome, widened
from narxsearch.evolution.plan import Plan, fingerprint, is_term, renamed
from narxsearch.evolution.settings import EvolutionSettings
from narxsearch.models.ensemble import Ensemble, Member
from narxsearch.models.graph import Network
from narxsearch.tasks.task import Setting
from narxsearch.text import label
from narxsearch.training.settings import TrainingSettings

# The surgeon inverts a matrix of this many rows for each fold, between batches.
MOST_WEIGHTS = 800
OPERATORS: dict = {**MUTATIONS, **GROWTHS, **PRUNINGS, crossover: 4, random_genome: 4, laws: 2, widened: 3}
# Of the iterations of a first fit. Training goes on in a child's own children, if it earns any.
WARM_SHARE = 0.35
# A network this precise is held back by its optimiser and not by noise. It gets longer, where an iteration is cheap.
PRECISE, CHEAP_WORK, PATIENT_SHARE = 0.1, 2e6, 2.0
DECAYS = (1e-4, 100.0)
# Laws are sought from a network that is better by this share than the last one from which they were.
LAW_GAIN, NETWORK_GAIN = 0.003, 0.2
# In choosing the law to go on from, a unit of complexity costs this share of the error.
LAW_PRICE = 0.004
# While no law comes within this factor of the best other network, each search waits for so many more children.
LAW_WITHIN, LAW_PAUSE = 1.3, 60
PRUNED = "pruned by optimal brain surgeon from trial {}, after it was grown; the rules were then rewritten to match"


class Child(NamedTuple):
    genome: Genome
    operator: str
    parent: Individual | None = None
    donor: Sequence[Network] = ()  # by fold: a second parent, its units named as in the child
    starts: Sequence[Network] = ()  # by fold: its own first weights, in place of the parent's


class Breeder:
    def __init__(self, alphabet: Alphabet, base: Candidate, settings: EvolutionSettings, rng: Random) -> None:
        self.alphabet, self.base, self.settings, self.rng = alphabet, base, settings, rng
        self._tried: set[tuple[int, str]] = set()
        self._sensitivities: dict[int, Sensitivity] = {}
        self._waiting: deque[Child] = deque()
        # By whether it is a law: the next parent of laws, and the cost of the latest one.
        self._leads: dict[bool, Individual] = {}
        self._least_costs = {True: math.inf, False: math.inf}
        self._least_errors = {True: math.inf, False: math.inf}
        self._searches = self._paused_until = 0

    def is_new(self, network: Network, transform: str) -> bool:
        """True the first time that it is asked about a graph."""
        before = len(self._tried)
        self._tried.add((fingerprint(network), transform))
        return len(self._tried) > before

    def add_founders(self, population: list[Individual], alone: bool) -> None:
        """A constant and small networks on the screened taps. After a sweep fewer, but its best network pruned."""
        alphabet = self.alphabet
        curved = alphabet.nonlinear[:12] or alphabet.recent(1)
        shapes = [([], 0), (alphabet.linear, 0), (curved, 2)]
        if alone:
            shapes += [(alphabet.linear[:1], 0), (alphabet.recent(2)[:16], 2), (curved[:6], 4)]
            shapes += [(alphabet.recent(4)[:16], 3)]
        children = [Child(layered(alphabet, taps, hidden), "founder") for taps, hidden in shapes]
        if not alone and population:
            best = min(population, key=lambda one: one.trial.error)
            children[:0] = [self._guided(operator, best) for operator in (prune_edges, prune_deeply, prune_deeply)]
        self._waiting += children

    def notice(self, individuals: Iterable[Individual]) -> None:
        """Keep the best law and the best other network to seek laws from, whether or not they survive."""
        for one in individuals:
            law = is_law(one.plan)
            self._least_errors[law] = min(self._least_errors[law], one.trial.error)
            if not can_regress(one):
                continue
            cost = math.log(max(one.trial.error, selection.EXACT)) + LAW_PRICE * one.trial.complexity * law
            if cost < self._least_costs[law] - (0 if law in self._leads else LAW_GAIN if law else NETWORK_GAIN):
                self._least_costs[law], self._leads[law] = cost, one

    def next_generation(self) -> None:
        """It begins with the laws that a better law or a better network suggests."""
        self._sensitivities.clear()
        for law in sorted(self._leads, reverse=True):
            if self._laws_are_due():
                self._add_laws(self._leads.pop(law))

    def _laws_are_due(self) -> bool:
        near = self._least_errors[True] < LAW_WITHIN * self._least_errors[False]
        return near or len(self._tried) >= self._paused_until

    def _add_laws(self, parent: Individual) -> None:
        self._paused_until, self._searches = len(self._tried) + LAW_PAUSE * self._searches, self._searches + 1
        for plan, starts in reversed(laws(parent, self.rng)):
            self._waiting.appendleft(Child(encode(plan, len(self.alphabet.outputs)), "find_law", parent, starts=starts))

    def child(self, population: list[Individual]) -> Child:
        alphabet, rng = self.alphabet, self.rng
        if self._waiting:
            return self._waiting.popleft()
        (operator,) = rng.choices(list(OPERATORS), list(OPERATORS.values()))
        if operator is random_genome or not population:
            return Child(random_genome(alphabet, rng), random_genome.__name__)
        parent = selection.parent(population, self.settings, rng)
        if operator is laws:  # Each time from another sample of the library.
            if is_law(parent.plan) and can_regress(parent) and self._laws_are_due():
                self._add_laws(parent)
            return self.child(population)
        if operator is widened:  # Where the error is not noise, size pays, and single units get there too slowly.
            best = min(population, key=lambda one: one.trial.error)
            if self._is_precise(best, 2 * best.trial.weights) and best.plan.units and not is_law(best.plan):
                return Child(widened(best.genome, alphabet, rng), "widen", best)
            return self.child(population)
        if operator in MUTATIONS:
            return Child(operator(parent.genome, alphabet, rng), operator.__name__, parent)
        if operator is crossover:
            father = selection.parent(population, self.settings, rng)
            genome, names = crossover(parent.genome, father.genome, rng)
            return Child(genome, operator.__name__, parent, [renamed(network, names) for network in father.networks])
        return self._guided(operator, parent)

    def _is_precise(self, parent: Individual, weights: int) -> bool:
        return parent.trial.error < PRECISE and self.alphabet.problem.rows * weights**2 < CHEAP_WORK

    def _guided(self, operator: Callable[[Sensitivity], Plan], parent: Individual) -> Child:
        sensitivity = self._sensitivities.setdefault(parent.trial.number, Sensitivity(parent, self.rng))
        plan = operator(sensitivity) if parent.plan.links else parent.plan
        return Child(encode(plan, len(self.alphabet.outputs)), operator.__name__, parent)

    def candidate(self, child: Child, generation: int, front: Sequence[Trial]) -> Candidate | None:
        """None if the graph is empty, too large, or was tried."""
        alphabet, parent, genome = self.alphabet, child.parent, child.genome
        plan = alphabet.develop(genome)
        if not 0 < len(plan.links) <= min(self.base.settings.max_weights, MOST_WEIGHTS) or (
            parent and plan == parent.plan
        ):
            return None
        transform, settings = self._training(parent, front)
        # Rates, scales and terms are those of the parent's transform.
        if parent and (plan.smoothing or any(is_term(source) for source, _ in plan.taps)):
            transform = parent.transform
        network = alphabet.network(plan, transform)
        if network.size > self.base.settings.max_weights or not self.is_new(network, transform):
            return None
        starts: tuple[Ensemble, ...] = ()
        if child.starts:
            starts = tuple(Ensemble.single(one, alphabet.problem.transforms[transform]) for one in child.starts)
            settings = replace(settings, decay=DECAYS[0], prior="fixed", window=self.base.settings.window)
        elif (
            parent
            and parent.plan.links
            and (parent.plan.difference, parent.plan.smoothing) == (plan.difference, plan.smoothing)
        ):
            transforms = alphabet.problem.transforms[transform]
            folds = zip(parent.networks, *([child.donor] if child.donor else []), strict=True)
            starts = tuple(Ensemble(tuple(Member(one, transforms) for one in fold)) for fold in folds)
            patient = self._is_precise(parent, network.size)
            settings = replace(
                settings, iterations=math.ceil(settings.iterations * (PATIENT_SHARE if patient else WARM_SHARE))
            )
        seed = self.rng.getrandbits(31)
        candidate = Candidate(
            network,
            transform,
            settings,
            seed,
            starts,
            cutoffs(front, network.size),
            self.base.seconds,
            plan.smoothing,
            bred=True,
        )

        rules = genome.rule_texts(alphabet.names)
        derivation = [spelled(word, alphabet.names) for word in genome.derivation]
        params: dict[str, Setting] = {
            "generation": generation,
            "genome": "; ".join(rules),
            "operator": child.operator.replace("_", " "),
            "transform": transform,
            "difference": label(plan.difference),
            "window": settings.window,
            "decay": settings.decay,
        }
        method, family = "evolve", "evolved"
        if parent:
            params["parent"] = parent.trial.number
            if child.starts:
                family = "law"
            elif child.operator.startswith("prune"):
                method, family = "prune", parent.trial.candidate.family
                derivation.append(PRUNED.format(parent.trial.number))
        about: dict[str, object] = {"rules": rules, "derivation": derivation}
        return replace(
            candidate, method=method, family=family, params=params, about=about, proposer=str(params["operator"])
        )

    def _training(self, parent: Individual | None, front: Sequence[Trial]) -> tuple[str, TrainingSettings]:
        """The parent's transform, window and decay, or else the best trial's; now and then one of them changes."""
        rng, problem, base = self.rng, self.alphabet.problem, self.base
        model = base
        if parent and parent.plan.links:
            model = parent.trial.candidate
        elif front:
            model = front[-1].candidate
        transform, window, decay = model.transform, model.settings.window, model.settings.decay
        if rng.random() < 0.06:
            transform = rng.choice(list(problem.transforms))
        if rng.random() < 0.2:
            decay = min(max(decay * rng.choice([0.1, 0.3, 3, 10]), DECAYS[0]), DECAYS[1])
        if rng.random() < 0.12:
            longest = problem.task.horizon or max(2 * base.settings.window, window)
            window = min(max(round(window * rng.choice([0.4, 2.5])), 1), longest)
        kept = {name: getattr(model.settings, name) for name in ("prior", "loss", "recency")}
        return transform, replace(base.settings, **kept, window=window, decay=float(f"{decay:.3g}"))
