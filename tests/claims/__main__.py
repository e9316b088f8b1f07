"""This is the command line of the claims run. It fails on a false claim or a crash."""

import argparse
import os
from concurrent.futures import ProcessPoolExecutor

from .verdicts import certificates_hold, judge, pair_of, summary


def _arguments():
    parser = argparse.ArgumentParser(prog="python -m tests.claims", description=__doc__)
    parser.add_argument("--models", type=int, default=5_000, help="how many seeds to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--seed", type=int, help="replay one seed, and print its models and reports"
    )
    parser.add_argument("--only", default="", help="keep the seeds whose pair has these words")
    parser.add_argument("--workers", type=int, help="how many processes; by default one a core")
    return parser.parse_args()


def _silence():
    """SciPy's HiGHS prints a line of its own in some solves, and has no option against it."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def _run(seeds, workers):
    verdicts = []
    with ProcessPoolExecutor(workers, initializer=_silence) as pool:
        for verdict in pool.map(judge, seeds, chunksize=5):
            verdicts.append(verdict)
            for kind, subject, text in verdict.faults:
                print(f"seed {verdict.seed}, among the {kind}: {subject}: {text}", flush=True)
    return verdicts


def main():
    given = _arguments()
    if given.seed is not None:
        verdicts = [judge(given.seed, show=True)]
    else:
        seeds = range(given.first, given.first + given.models)
        seeds = [seed for seed in seeds if given.only in str(pair_of(seed) or "disguise")]
        if not seeds:
            raise SystemExit(f"None of these seeds has a pair with the words '{given.only}'.")
        verdicts = _run(seeds, given.workers)
    print("\n".join(summary(verdicts)))
    raise SystemExit(any(each.faults for each in verdicts) or not certificates_hold(verdicts))


if __name__ == "__main__":
    main()
