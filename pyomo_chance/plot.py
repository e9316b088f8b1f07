"""These plots need the extra `plot`. Each takes `ax=` and returns the axes that it drew on."""

from __future__ import annotations

from typing import Any

import numpy as np

from .analysis.validation import current_values
from .compiler.evaluation import sources_of_last_solve
from .compiler.model import compile_model
from .compiler.survey import Survey
from .errors import OptionError

__all__ = ["comparison", "cross_validation", "frontier", "paths", "progress", "rows", "slack"]

# Blue for what holds.
_MAIN = "#1f6fb2"
# Red for what fails, which readers with weak colour vision can tell from the blue.
_ALERT = "#d1495b"
# Grey for what is only background.
_MUTED = "#7a7a7a"
# So many bars show the shape of a tail without showing its noise.
_BINS = 60


def slack(model: Any, constraint: Any, *, tolerance: float = 1e-6, ax: Any = None) -> Any:
    """A histogram of a chance constraint's slack at the current values, its violated tail marked.

    Of a joint constraint it shows the tightest row, each in units of its own spread.
    """
    survey = Survey(model)
    numbers = survey.numbers_of(constraint)
    if len(numbers) > 1:
        raise OptionError(f"'{constraint}' is indexed. Plot one of its members.")
    if id(survey.chances[numbers[0]]) in survey.with_recourse:
        raise OptionError(
            f"'{constraint}' has recourse, so no slack of its own. Plot results.chance.recourse()."
        )
    sources = sources_of_last_solve(survey.together, survey.averages, survey.meetings[numbers[0]])
    survey.keep_only({id(survey.chances[numbers[0]])})
    compiled = compile_model(survey, sources, tolerance)
    (chance,), (item,) = compiled.problem.chances, compiled.declared
    x = np.append(current_values(compiled), np.zeros(len(compiled.recourse)))
    rows = chance.terms.at(x, scale=chance.scale if chance.is_joint else 1.0)
    slacks = -np.concatenate(
        chance.features.map(lambda chunk, _: rows.worst(chunk), chance.terms.count)
    )
    fails = np.zeros(chance.count, dtype=bool)
    fails[chance.recount(x, tolerance)[0]] = True
    shares = (
        np.full(chance.count, 1 / chance.count)
        if item.table.weights is None
        else item.table.weights
    )

    # Zero is an edge, so that no bar mixes scenarios that hold with those that fail.
    low, high = np.quantile(np.append(slacks, 0.0), [0.0005, 0.9995])
    width = (max(high, 0) - min(low, 0)) / _BINS or 1.0
    edges = width * np.arange(np.floor(min(low, 0) / width) - 1, np.ceil(max(high, 0) / width) + 2)
    slacks = np.where(fails, np.minimum(slacks, -width / 2), np.maximum(slacks, width / 2))
    slacks = np.clip(slacks, edges[0], edges[-1])
    ax = _axes(ax)
    for part, colour, name in ((~fails, _MAIN, "holds"), (fails, _ALERT, "violated")):
        label = f"{name}: {shares[part].sum():.2%}"
        ax.hist(slacks[part], edges, weights=100 * shares[part], color=colour, label=label)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set_xlabel("slack of the tightest row, in spreads" if chance.is_joint else "slack")
    ax.set_ylabel("% of scenarios")
    ax.set_title(f"{item.component.name} on {chance.count:,} scenarios", parse_math=False)
    ax.legend()
    return ax


def rows(figures: Any, *, most: int = 20, ax: Any = None) -> Any:
    """The rows that fail most, from ``results.chance[c]`` or ``validate(...)[c]``."""
    table = getattr(figures, "rows", None)
    if table is None or not hasattr(table, "nlargest"):
        raise OptionError("plot.rows takes one constraint's figures, such as results.chance[m.c].")
    ax = _axes(ax)
    table = table.nlargest(most, "violations")[::-1]
    names = [", ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in table.index]
    bars = ax.barh(range(len(table)), 100 * table["violation_rate"], color=_ALERT)
    ax.set_yticks(range(len(table)), names, parse_math=False)
    ax.bar_label(bars, [f" by up to {miss:.3g}" if miss else "" for miss in table["worst_miss"]])
    ax.margins(x=0.25)
    ax.set_xlabel("% of scenarios in which the row fails")
    ax.set_title(f"The rows of {figures.name} that fail most", parse_math=False)
    return ax


def paths(results: Any, var: Any, *, most: int = 30, ax: Any = None) -> Any:
    """A fan of a `DecisionRule`'s or a `RecourseVar`'s values over its index.

    The bands hold the middle 50% and 90% of the scenarios, and all of them. Up to `most` of the
    scenarios that fail a chance constraint are drawn on top.
    """
    report = getattr(results, "chance", results)
    if not hasattr(report, "recourse"):
        raise OptionError(
            "plot.paths takes a solve's results and a variable, as in (results, m.y)."
        )
    table = report.recourse(var).dropna(axis=1, how="all")
    if table.shape[1] < 2:
        raise OptionError(f"'{var}' has one member, so it has no path. Plot an indexed variable.")
    is_numeric = table.columns.dtype.kind in "iuf"
    ax = _axes(ax)
    places = table.columns if is_numeric else np.arange(table.shape[1])
    for share, name in ((1.0, "all scenarios"), (0.9, "middle 90%"), (0.5, "middle 50%")):
        low, high = table.quantile([(1 - share) / 2, (1 + share) / 2]).to_numpy()
        shade = 0.55 - 0.42 * share
        ax.fill_between(places, low, high, color=_MAIN, alpha=shade, linewidth=0, label=name)
    ax.plot(places, table.median(), color=_MAIN, label="median")
    labels = [label for own in report if own.scenarios == len(table) for label in own.violated]
    failing = table[table.index.isin(labels)]
    shown = failing.iloc[:: -(-len(failing) // max(most, 1)) or 1].to_numpy()[:most]
    for line in ax.plot(places, shown.T, color=_ALERT, linewidth=0.7, alpha=0.7)[:1]:
        line.set_label(f"failing: {len(shown):,} of {len(failing):,}")
    if not is_numeric:
        ax.set_xticks(places, list(map(str, table.columns)), rotation=45, parse_math=False)
    ax.set_title(f"{getattr(var, 'name', var)} in {len(table):,} scenarios", parse_math=False)
    ax.legend()
    return ax


def progress(results: Any, *, ax: Any = None) -> Any:
    """The objective of each point that the search examined, and the best feasible one so far."""
    report, ax = getattr(results, "chance", results), _axes(ax)
    steps = report.history
    solves, objectives = [step.solves for step in steps], [step.objective for step in steps]
    ax.plot(solves, objectives, ".", color=_MUTED, markersize=4, label="point examined")
    feasible = [step for step in steps if step.best is not None]
    best = [step.best for step in feasible]
    line = {"where": "post", "color": _MAIN, "marker": "o", "markevery": [-1] if best else None}
    ax.step([step.solves for step in feasible], best, label="best feasible", **line)
    ax.set(xlabel="solves", ylabel="objective", title=f"Progress of {report.method}")
    ax.legend()
    return ax


def frontier(table: Any, *, ax: Any = None) -> Any:
    """The table of `pyomo_chance.frontier`: objective against probability, or against radius."""
    if "radius" in table:
        title, column = "The price of ambiguity", "out_of_sample_risk"
        return _by_radius(table, column if column in table else "violation_rate", title, ax)[0]
    ax = _axes(ax)
    table = table.dropna(subset="objective").sort_values("probability")
    ax.plot(100 * table["probability"], table["objective"], "o-", color=_MAIN, label="asked for")
    if "out_of_sample_risk" in table:
        reached = 100 * (1 - table["out_of_sample_risk"])
        ax.plot(reached, table["objective"], "x--", color=_ALERT, label="out of sample")
        ax.legend(title="probability")
    ax.set(xlabel="probability that the constraint holds (%)", ylabel="objective")
    ax.set_title("The price of safety")
    return ax


def cross_validation(choice: Any, *, ax: Any = None) -> Any:
    """The result of `pyomo_chance.choose_radius`: objective and held-out risk against radius."""
    if not hasattr(choice, "limit"):
        raise OptionError("plot.cross_validation takes the result of choose_radius().")
    table = choice.table.dropna(subset="objective")
    ax, risks = _by_radius(table, "held_out_risk", "The radius by cross-validation", ax)
    limits = 100 * table[["held_out_risk", "held_out_upper"]].to_numpy().T
    risks.fill_between(table["radius"].to_numpy(), *limits, color=_ALERT, alpha=0.15, linewidth=0)
    risks.axhline(100 * choice.limit, color=_ALERT, linewidth=0.8)
    if choice.radius is not None:
        ax.axvline(choice.radius, color=_MUTED, linestyle=":", label=f"chosen: {choice.radius:g}")
        ax.legend(loc="upper center")
    return ax


def _by_radius(table: Any, risk: str, title: str, ax: Any) -> tuple[Any, Any]:
    """The axes of the objective, and their twin with the risk."""
    ax = _axes(ax)
    table = table.dropna(subset="objective").sort_values("radius")
    radii, risks = table["radius"], ax.twinx()
    ax.plot(radii, table["objective"], "o-", color=_MAIN)
    risks.plot(radii, 100 * table[risk], "x--", color=_ALERT)
    if radii.any():
        ax.set_xscale(
            "symlog", linthresh=10 ** np.floor(np.log10(radii[radii > 0].min())), linscale=0.4
        )
        ax.set_xlim(radii.min(), 1.2 * radii.max())
    ax.set(xlabel="radius", title=title)
    ax.set_ylabel("objective", color=_MAIN)
    risks.set_ylabel(f"{risk.replace('_', ' ')} (%)", color=_ALERT)
    return ax, risks


def comparison(table: Any, *, ax: Any = None) -> Any:
    """The table of `pyomo_chance.compare`: objective against time."""
    ax, table = _axes(ax), table.dropna(subset="objective")
    for number, line in enumerate(table.itertuples()):
        marker = "osD^vP*Xhp<>8"[number % 13]
        ax.plot(
            line.seconds,
            line.objective,
            marker,
            markersize=9,
            fillstyle="none",
            markeredgewidth=2,
            label=line.method,
        )
    ax.set(
        xscale="log", xlabel="seconds", ylabel="objective", title="Methods on the same scenarios"
    )
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in "25" else "")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    return ax


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: install the extra 'plot'.") from error
    return plt.subplots(figsize=(6.4, 3.8), layout="constrained")[1]
