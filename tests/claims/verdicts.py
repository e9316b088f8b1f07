"""One seed is run here, and the verdicts of many are summed up."""

import logging
import signal
import time
import traceback
import warnings
from collections import Counter, defaultdict
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from pyomo_chance import ChanceError, ChanceWarning

from ..models import report
from . import nonconvex
from .checks import Audit, FalseClaim
from .disguised import Disguised
from .features import CONFIDENCE, PAIRS, draw_model
from .writing import AS_TABLE, REORDERED, draw_change, write

# One seed in this many stands for a plain model in disguise.
DISGUISED_EVERY = 5
# This share of the other models is solved a second time, in another form.
SHARE_IN_TWO_FORMS = 0.4
# One seed in this many has its model solved with nonconvex rows too.
NONCONVEX_EVERY = 7
# The run fails if honest certificates would be false this often with less than this probability.
SIGNIFICANCE = 1e-3
# A solve is interrupted after this many seconds of CPU. A `time_limit` would change its course.
PATIENCE = 2.0
MOST_SEEDS_SHOWN = 12

FALSE_CLAIM, CRASH, REFUSED = "false claims", "crashes", "refusals"
NO_ANSWER, SHORT = "feasible models without an answer", "answers short of the optimum"
REROUTED, CHANGED = "lost exact routes", "reports that a change of form altered"
UNCHECKED = "answers whose truth is not known"
SLOW = "solves that were interrupted as too slow"
FAILED = "failures of the solver underneath"
KINDS = (REFUSED, UNCHECKED, SLOW, FAILED, REROUTED, CHANGED, SHORT, NO_ANSWER, CRASH, FALSE_CLAIM)


@dataclass
class Verdict:
    seed: int
    subject: str
    statuses: list = field(default_factory=list)
    # Each note has one of KINDS, the model in words, and what was seen.
    notes: list = field(default_factory=list)
    certificates_asked: int = 0
    false_certificates: int = 0
    seconds: float = 0.0

    @property
    def faults(self):
        return [note for note in self.notes if note[0] in (FALSE_CLAIM, CRASH)]


class TooSlow(KeyboardInterrupt):
    """The solver takes it for the user's interrupt, and reports its best answer so far."""


@contextmanager
def _at_most(seconds):
    def give_up(*_):
        raise TooSlow

    def press_ctrl_c(*_):
        signal.raise_signal(signal.SIGINT)

    on_ctrl_c = signal.signal(signal.SIGINT, give_up)
    on_timer = signal.signal(signal.SIGPROF, press_ctrl_c)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, on_timer)
        signal.signal(signal.SIGINT, on_ctrl_c)


def pair_of(seed):
    """The pair of features of a seed, or None for a model in disguise."""
    if seed % DISGUISED_EVERY == 0:
        return None
    return PAIRS[(seed - seed // DISGUISED_EVERY - 1) % len(PAIRS)]


def judge(seed, show=False):
    """With `show`, each model, report and traceback is printed."""
    started, pair = time.process_time(), pair_of(seed)
    verdict = Verdict(seed, str(pair or "a plain model in disguise"))
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ChanceWarning)
            # The search would otherwise go on after a crash inside one of its moves.
            warnings.filterwarnings("error", "The search went on")
            if pair is None:
                _judge_disguised(verdict, show)
            else:
                _judge_pair(verdict, pair, show)
    finally:
        logging.disable(logging.NOTSET)
    verdict.seconds = time.process_time() - started
    return verdict


def _judge_disguised(verdict, show):
    disguised = Disguised(verdict.seed // DISGUISED_EVERY)
    if show:
        disguised.model().pprint()
        print(disguised.options)
    try:
        status, is_best = disguised.check()
    except Exception as error:
        kind = FALSE_CLAIM if isinstance(error, AssertionError) else CRASH
        _note_error(verdict, kind, verdict.subject, error, show)
        return
    verdict.statuses.append(status)
    if status == "refused":
        verdict.notes.append((REFUSED, verdict.subject, "the method cannot take the model"))
    elif not is_best and disguised.options["method"] in ("auto", "big-m"):
        verdict.notes.append(
            (SHORT if status == "feasible" else NO_ANSWER, verdict.subject, status)
        )


def _judge_pair(verdict, pair, show):
    rng = np.random.default_rng([verdict.seed, 2])
    model = draw_model(rng, pair)
    if (method := model.options.get("method", "auto")) != "auto":
        verdict.subject += f", by {method}"
    first, findings = _solve_and_check(verdict, verdict.subject, model, None, show)
    if first is None:
        return
    # The second form has the same sample, so its certificates are no new trials.
    verdict.certificates_asked = sum(part.confidence is not None for part in model.parts)
    verdict.false_certificates = findings.false_certificates
    if verdict.seed % NONCONVEX_EVERY == 0:
        form = nonconvex.FORMS[verdict.seed % len(nonconvex.FORMS)]
        _solve_and_check(verdict, f"{verdict.subject}, with {form}", model, form, show)
    if rng.random() >= SHARE_IN_TWO_FORMS:
        return
    form, words, changed = draw_change(rng, model)
    subject = f"{verdict.subject}, after {words}"
    second, _ = _solve_and_check(verdict, subject, changed, form, show)
    if second is not None:
        # Lines in another order give the holdout another training part.
        is_split_anew = form == REORDERED and verdict.certificates_asked
        is_same_model = len(changed.groups) == len(model.groups) and not is_split_anew
        for difference in _differences(first, second, form, is_same_model):
            verdict.notes.append((CHANGED, subject, difference))


def _solve_and_check(verdict, subject, model, form, show):
    """Returns the report and findings, or None twice after a refusal, a fault or an interrupt."""
    try:
        m = write(model, form)
        if show:
            print(f"{subject}\n{model}")
            m.pprint()
        with _at_most(PATIENCE):
            found = report(m, **model.options)
    except TooSlow:
        verdict.notes.append((SLOW, subject, "There was no report."))
        return None, None
    except ChanceError as error:
        verdict.statuses.append("refused")
        verdict.notes.append((REFUSED, subject, str(error)))
        return None, None
    except Exception as error:
        _note_error(verdict, CRASH, subject, error, show)
        return None, None
    if show:
        print(found)
    verdict.statuses.append(found.status)
    try:
        findings = Audit(model, m, found).run()
    except Exception as error:
        _note_error(
            verdict, FALSE_CLAIM if isinstance(error, FalseClaim) else CRASH, subject, error, show
        )
        return None, None
    seen = {REROUTED: findings.rerouted, UNCHECKED: findings.unchecked}
    if form in nonconvex.FORMS:
        # The exact routes are for linear rows.
        del seen[REROUTED]
    seen[FAILED] = [found.message] if found.status == "solverFailure" else []
    if found.status == "userInterrupt":
        known = ", and the model is feasible" if findings.lacks_answer else ""
        verdict.notes.append((SLOW, subject, f"Its objective was {found.objective}{known}."))
        return None, None
    # The CVaR form is cautious by design.
    if model.options.get("method") != "cvar":
        seen[SHORT] = findings.short
        seen[NO_ANSWER] = [f"{found.status}. {found.message}"] if findings.lacks_answer else []
    verdict.notes += [(kind, subject, "; ".join(texts)) for kind, texts in seen.items() if texts]
    return found, findings


def _note_error(verdict, kind, subject, error, show):
    verdict.notes.append((kind, subject, str(error) if kind == FALSE_CLAIM else repr(error)))
    if show:
        traceback.print_exception(error)


def _differences(first, second, form, is_same_model):
    """Both reports are true by now, but the second must also say as much as the first."""
    if is_same_model and first.status != second.status:
        yield f"the status {first.status} became {second.status}"
    if first.objective is None or second.objective is None:
        return
    names = ["guarantee", "confidence"] + ([] if form == AS_TABLE else ["route"])
    for before in first:
        for name in names:
            old, new = getattr(before, name), getattr(second[before.name], name)
            if old != new:
                yield f"the {name} {old} of {before.name} became {new}"


def certificates_hold(verdicts):
    asked = sum(verdict.certificates_asked for verdict in verdicts)
    false = sum(verdict.false_certificates for verdict in verdicts)
    return stats.binom.sf(false - 1, asked, 1 - CONFIDENCE) >= SIGNIFICANCE


def summary(verdicts):
    """The lines of the run's summary, with the worst findings last."""
    seconds = sum(verdict.seconds for verdict in verdicts)
    slowest = sorted(verdicts, key=lambda verdict: -verdict.seconds)[:5]
    statuses = Counter(status for verdict in verdicts for status in verdict.statuses)
    by_kind = {kind: defaultdict(list) for kind in KINDS}
    for verdict in verdicts:
        for kind, subject, text in verdict.notes:
            by_kind[kind][subject].append((verdict.seed, text))
    for kind, by_subject in by_kind.items():
        if by_subject:
            yield f"\n{kind.capitalize()}, with the first one's words:"
        for subject, seen in sorted(by_subject.items()):
            seeds = [seed for seed, _ in seen[:MOST_SEEDS_SHOWN]]
            yield f"  {subject}: {len(seen)}, seeds {seeds}. {seen[0][1][:160]}"
    pairs = {pair_of(verdict.seed) for verdict in verdicts} - {None}
    yield f"\n{len(verdicts):,} models, with {len(pairs)} of the {len(PAIRS)} pairs of features"
    yield f"CPU seconds for a model: {seconds / len(verdicts):.3f}"
    yield "slowest seeds: " + ", ".join(f"{each.seed} ({each.seconds:.1f} s)" for each in slowest)
    yield f"statuses of {statuses.total():,} solves: {dict(statuses.most_common())}"
    false = [verdict.seed for verdict in verdicts if verdict.false_certificates]
    yield (
        f"false certificates: {sum(each.false_certificates for each in verdicts)} of "
        f"{sum(each.certificates_asked for each in verdicts)} at confidence {CONFIDENCE}, which is "
        f"{'as promised' if certificates_hold(verdicts) else 'TOO MANY'}; "
        f"seeds {false[:MOST_SEEDS_SHOWN]}"
    )
    for kind, by_subject in by_kind.items():
        yield f"{kind}: {sum(map(len, by_subject.values()))}"
