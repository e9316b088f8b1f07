"""Given time: start afresh from half of the scenarios, and walk from there."""

from ...search.band_rows import band_point
from .move import Move, Site
from .swapping import walk


class Restart(Move):
    name, work, patience = "restart", 1_000.0, 25

    def applies(self, site: Site) -> bool:
        return site.has_time and bool(site.search.chances) and not site.has_fixed_coefficients

    def allowance(self, site: Site) -> float:
        return self.work + 500 * site.search.problem.pass_work

    def run(self, site: Site) -> None:
        search, rng = site.search, site.search.run.rng
        halves = (chance.subsample(max(chance.count // 2, 1), rng) for chance in search.chances)
        stage = search.on(search.problem.with_chances(halves))
        x = band_point(stage, rng.uniform(0.1, 0.9), work=search.run.work_left / 4)
        if x is not None:
            site.finish(x, walk)
