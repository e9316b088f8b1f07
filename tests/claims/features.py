"""The features are listed here, and a seed is turned into a model that has two of them."""

import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from .ambiguity import EachMoves, MeanMove, Reweighting, TwoMoments
from .parts import (
    CONSTANT,
    FINITE,
    FIXED,
    NORMAL,
    RECOURSE,
    SKEWED,
    TABLE,
    Group,
    Model,
    Part,
)
from .recourse import ContestedRecourse, LimitedRecourse, Recourse, RuledRecourse
from .terms import MeanCost, TailCost

# A low confidence lets a run see whether certificates are false too often.
CONFIDENCE = 0.8
# This many lines are enough for either guarantee at that confidence.
LINES_FOR_A_CERTIFICATE = 60
# No row of a drawn model needs more of the open variable than this.
MOST_OF_AN_OPEN_VARIABLE = 40.0


@dataclass(frozen=True)
class Recipe:
    """What one chance constraint is to have. The defaults are a plain row on a table."""

    has_weights: bool = False
    has_integers: bool = False
    has_open_variable: bool = False
    rows: int = 1
    # The sources of the rows' constants and slopes. Slopes of None are left to chance.
    constants: str = TABLE
    slopes: str | None = None
    has_recourse: bool = False
    has_integer_recourse: bool = False
    has_random_recourse: bool = False
    has_recourse_cost: bool = False
    has_rival: bool = False
    has_rule: bool = False
    has_mean_limit: bool = False
    # This draws the set from a generator.
    ambiguity: object = None
    confidence: float | None = None
    has_variable_probability: bool = False
    # This draws a term from a generator and the constraint.
    term: object = None


def _mean_move(rng):
    return MeanMove(rng.choice([0.003, 0.02, 0.1]), rng.choice([1, 2, np.inf]))


def _each_moves(rng):
    return EachMoves(rng.choice([0.013, 0.11, 0.31]), rng.choice([1, 2, np.inf]))


def _reweighting(rng):
    return Reweighting(
        rng.choice([0.013, 0.07]), str(rng.choice(["kl", "chi2", "total-variation"]))
    )


def _mean_cost(rng, part):
    prices = [stats.randint(0, 4), stats.uniform(0, 3)]
    # A column takes the table's weights only if it meets the table, here through the constant.
    if part.has(TABLE) and (part.weights is None or part.sources[0, -1] == TABLE):
        prices += [rng.uniform(0, 3, len(part.table)).round(2)] * 2
    return MeanCost(prices[rng.integers(len(prices))], 5.0 if rng.random() < 0.4 else None)


def _tail_cost(rng, part):
    table, weights = rng.normal(0.3, 1, (9, 2)).round(2), rng.integers(1, 4, 9).astype(float)
    return TailCost(table, weights, float(rng.choice([0.1, 0.37])), float(rng.choice([4, 20])))


# Each feature says what it sets in a recipe. Two that disagree cannot be on one constraint.
FEATURES = {
    "weights": {"has_weights": True},
    "integers": {"has_integers": True},
    "open variable": {"has_open_variable": True},
    "joint": {"rows": 2},
    "recourse": {"has_recourse": True},
    "integer recourse": {"has_recourse": True, "has_integer_recourse": True},
    "random recourse": {"has_recourse": True, "has_random_recourse": True},
    "recourse cost": {"has_recourse": True, "has_recourse_cost": True},
    "contested recourse": {"has_recourse": True, "has_rival": True},
    "decision rule": {"has_recourse": True, "has_rule": True, "has_rival": False},
    "finite": {"constants": FINITE},
    "quantile": {"constants": SKEWED, "slopes": FIXED},
    "cone": {"constants": NORMAL, "slopes": NORMAL},
    "checked": {"constants": SKEWED, "slopes": NORMAL},
    "wasserstein 1": {"ambiguity": _mean_move},
    "wasserstein inf": {"ambiguity": _each_moves},
    "divergence": {"ambiguity": _reweighting},
    "moments": {"ambiguity": lambda rng: TwoMoments()},
    "confidence": {"confidence": CONFIDENCE},
    "variable probability": {"has_variable_probability": True},
    "expectation": {"term": _mean_cost},
    "cvar": {"term": _tail_cost},
    "limited recourse": {"has_recourse": True, "has_mean_limit": True},
}
# One of these may join a pair. Each goes with every feature, so that a refusal is the pair's.
THIRD_FEATURES = ["integers", "open variable", "expectation"]
TOGETHER, SHARED, UNRELATED = "on one constraint", "on shared variables", "on unrelated variables"


class Pair(NamedTuple):
    first: str
    second: str
    placement: str

    def __str__(self):
        return f"{self.first} + {self.second} {self.placement}"


def _all_pairs():
    pairs = []
    for first, second in itertools.combinations_with_replacement(FEATURES, 2):
        pairs += [Pair(first, second, SHARED), Pair(first, second, UNRELATED)]
        one, other = FEATURES[first], FEATURES[second]
        if all(other.get(key, value) == value for key, value in one.items()):
            pairs.append(Pair(first, second, TOGETHER))
    # They are shuffled so that a short run is a fair sample.
    return [pairs[i] for i in np.random.default_rng(0).permutation(len(pairs))]


PAIRS = _all_pairs()


def recipe_of(*features):
    return Recipe(**{key: value for name in features for key, value in FEATURES[name].items()})


def draw_model(rng, pair):
    third = [rng.choice(THIRD_FEATURES)] if rng.random() < 0.3 else []
    if pair.placement == TOGETHER:
        recipes = [recipe_of(pair.first, pair.second, *third)]
    else:
        recipes = [recipe_of(pair.first, *third), recipe_of(pair.second)]
        recipes = recipes[:: rng.choice([1, -1])]
    if any(each.confidence or each.constants != TABLE for each in recipes):
        # On draws or on training scenarios, a limit on a mean promises nothing that can be checked.
        recipes = [replace(each, has_mean_limit=False) for each in recipes]
    groups = []
    for own in [[each] for each in recipes] if pair.placement == UNRELATED else [recipes]:
        groups.append(draw_group(rng, own, groups))
    model = Model(groups, int(rng.choice([1, -1])), {"seed": int(rng.integers(1_000))})
    # The other methods take the draws of a distribution for the problem itself.
    is_drawn = any(term.noise(part) for part in model.parts for term in part.terms)
    if not is_drawn and not any(part.distributions or part.confidence for part in model.parts):
        model.options["method"] = str(rng.choice(["auto", "big-m", "cvar"], p=[0.8, 0.15, 0.05]))
    return model


def draw_group(rng, recipes, earlier_groups):
    """It has one or two bounded variables, and an open one if a recipe asks for that."""
    size = int(rng.integers(1, 3))
    is_open = np.arange(size + any(each.has_open_variable for each in recipes)) >= size
    cost = rng.uniform(0.5, 2, len(is_open)) * rng.choice([1, -1], len(is_open), p=[0.85, 0.15])
    is_integer = (rng.random(len(is_open)) < 0.6) & ~is_open
    is_integer[0] = True
    parts = [part for group in earlier_groups for part in group.parts]
    for recipe in recipes:
        parts.append(_draw_part(rng, recipe, is_open, parts))
    return Group(
        f"group{len(earlier_groups)}",
        cost=np.where(is_open, 3 * cost, cost).round(2),
        lower=np.where(is_open, 0.0, rng.choice([0.0, -1.0], len(is_open))),
        upper=np.where(is_open, MOST_OF_AN_OPEN_VARIABLE, 5.0),
        is_integer=is_integer & any(each.has_integers for each in recipes),
        is_open=is_open,
        total=float(rng.choice([3, 7, 10])),
        parts=parts[-len(recipes) :],
    )


def _draw_part(rng, recipe, is_open, earlier_parts):
    ambiguity = recipe.ambiguity and recipe.ambiguity(rng)
    sources = _draw_sources(rng, recipe, is_open, ambiguity)
    centres, spreads = _draw_centres(rng, recipe, is_open), np.full(sources.shape, 0.15)
    spreads[:, CONSTANT] = rng.choice([0.3, 0.7])
    lines, weights = _draw_lines(rng, recipe, sources, earlier_parts)
    table = rng.normal(centres, spreads * (sources == TABLE), (lines, *sources.shape))
    table *= np.isin(sources, [FIXED, TABLE])
    if lines < LINES_FOR_A_CERTIFICATE:
        # Coarse values bring ties.
        table = table.round(rng.choice([1, 3]))
        centres = np.where(sources == FIXED, table[0], centres)
    distributions = {
        place: _draw_distribution(rng, sources[place], centres[place], spreads[place])
        for place in np.ndindex(sources.shape)
        if sources[place] not in (FIXED, TABLE)
    }
    part = Part(
        f"part{len(earlier_parts)}",
        *(sources, centres, spreads, table, weights, distributions),
        risk=float(rng.choice([0.1, 0.2, 0.35, 0.5])),
        reward=float(rng.choice([1, 4, 12])) if recipe.has_variable_probability else None,
        confidence=recipe.confidence,
        ambiguity=ambiguity,
    )
    if recipe.has_recourse:
        part = replace(part, recourse=_draw_recourse(rng, recipe, lines))
    return replace(part, terms=[recipe.term(rng, part)]) if recipe.term else part


def _draw_recourse(rng, recipe, lines):
    has_needs = 1 < lines < LINES_FOR_A_CERTIFICATE and rng.random() < 0.3
    needs = rng.uniform(-1, 1.4, lines).round(2) if has_needs else None
    price = round(rng.uniform(0.3, 3), 2) if recipe.has_recourse_cost else 0.0
    # Where y earns money, a single row that it eases is a cap on the recourse's cost.
    price = -price if price > 2.2 else price
    if recipe.has_rule:
        form = "table" if recipe.has_integer_recourse or rng.random() < 0.5 else "affine"
        signals = np.arange(lines) % 2.0
        return RuledRecourse(recipe.has_integer_recourse, price, needs, signals, form)
    if recipe.has_mean_limit and not recipe.has_rival:
        share, cap = float(rng.choice([1, 0.3])), round(rng.uniform(0.2, 1.5), 2)
        return LimitedRecourse(recipe.has_integer_recourse, price, needs, share, cap)
    if not recipe.has_rival:
        return Recourse(recipe.has_integer_recourse, price, needs)
    limits = rng.uniform(0.2, 2, lines).round(2)
    return ContestedRecourse(recipe.has_integer_recourse, price, needs, limits, risk=0.35)


def _draw_sources(rng, recipe, is_open, ambiguity):
    slopes = recipe.slopes or rng.choice([FIXED, recipe.constants, TABLE], p=[0.4, 0.45, 0.15])
    if recipe.rows > 1 and (slopes == FINITE or isinstance(ambiguity, MeanMove)):
        # The first would have too many outcomes, and the second has no exact form.
        slopes = FIXED
    sources = np.full((recipe.rows, len(is_open) + 2), FIXED, dtype=object)
    sources[:, np.flatnonzero(~is_open)] = slopes
    sources[:, CONSTANT] = recipe.constants
    if recipe.has_random_recourse:
        sources[:, RECOURSE] = TABLE
    if (recipe.has_weights or recipe.has_rival or recipe.has_rule) and not (sources == TABLE).any():
        sources[:, 0] = TABLE
    return sources


def _draw_centres(rng, recipe, is_open):
    """Most rows ask that x covers a demand, and the others that it fits into a limit."""
    centres = np.zeros((recipe.rows, len(is_open) + 2))
    for row in centres:
        is_covering = rng.random() < 0.85
        slopes = rng.uniform(0.7, 1.6, len(is_open)) * (-1 if is_covering else 1)
        row[:RECOURSE] = np.where(is_open, -float(recipe.has_open_variable), slopes)
        row[RECOURSE] = -float(recipe.has_recourse)
        row[CONSTANT] = rng.uniform(1, 3) + recipe.has_recourse if is_covering else -4
    return centres.round(2)


def _draw_lines(rng, recipe, sources, earlier_parts):
    """The length of the table and its weights. All tables that recourse sees share them."""
    if not (sources == TABLE).any():
        return 1, None
    for other in earlier_parts:
        if recipe.has_recourse and other.recourse and other.has(TABLE):
            return len(other.table), other.weights
    most = 3 if recipe.constants == FINITE else 8
    lines = LINES_FOR_A_CERTIFICATE if recipe.confidence else int(rng.integers(3, most + 1))
    if not recipe.has_weights:
        return lines, None
    weights = rng.integers(0, 6, lines).astype(float)
    weights[:2] += 1
    return lines, weights


def _draw_distribution(rng, source, centre, spread):
    if source == NORMAL:
        return stats.norm(centre, spread)
    if source == FINITE:
        values = (centre + spread * np.array([-rng.uniform(0.3, 1), rng.uniform(0.3, 2)])).round(2)
        rare = rng.choice([0.07, 0.2, 0.4])
        return stats.rv_discrete(values=(values, [1 - rare, rare]))
    family = [stats.gumbel_r, stats.uniform, stats.expon][rng.integers(3)]
    return family(centre - spread / 2, spread)
