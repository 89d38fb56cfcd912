"""The live tracker against live searches, and the cost of a simulated minute."""

from _measure import BEAMSIM, process

ONE_THREAD = ("env", "OMP_NUM_THREADS=1")

SET_UP = """
import time
import beamsim

site, config = beamsim.load_site("etoile"), beamsim.FitConfig(ckm="anchor", measurement="sweep")
site = site[site.covered]
trained, link = beamsim.fit_map(site[::128], config), config.link()
"""
SEARCHES = """
times = []
for _ in range(5):
    start = time.perf_counter()
    for position in site.positions_m[7::380][:100]:
        search = trained.search(position, link, position_error_m=2)
        for level_db in (12, 3, 15, 9):
            search.report(search.next_beam(), level_db)
        search.best_beam()
    times.append(time.perf_counter() - start)
print(sorted(times)[2])
"""
PERIODS = """
class Timed:
    seconds, periods = 0.0, 0

    def __init__(self, *arguments, **options):
        self.tracker = beamsim.Tracker(*arguments, **options)

    def __getattr__(self, method):
        def call(*arguments):
            start = time.perf_counter()
            answer = getattr(self.tracker, method)(*arguments)
            Timed.seconds += time.perf_counter() - start
            Timed.periods += method == "advance"
            return answer

        return call

config = beamsim.TrackConfig(trackers=[Timed], trained_map=trained, blocker_db=20)
beamsim.track(site, config)  # Nothing that is timed has to compile.
Timed.seconds = Timed.periods = 0
beamsim.track(site, config)
print(Timed.seconds / Timed.periods)
"""

theirs, ours = (
    float(process(*ONE_THREAD, BEAMSIM[0], "-c", SET_UP + work).out) for work in (SEARCHES, PERIODS)
)
print(
    f"A period of 100 live users: {1000 * ours:.0f} ms, against {1000 * theirs:.0f} ms for 100 "
    f"live searches, which is {ours / theirs:.1%}."
)
for seconds in ("60", "180"):
    run = process(
        *ONE_THREAD,
        *BEAMSIM,
        "track",
        "--speed",
        "14",
        "--blockers",
        "0.33",
        "--seconds",
        seconds,
    )
    print(f"{seconds} s of 100 cars and four trackers: {run.seconds:.0f} s, {run.peak_gb:.2f} GB.")
