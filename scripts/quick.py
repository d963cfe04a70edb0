"""Each method's error on ``v1-quick``, from the records that ship with the package."""

from statistics import geometric_mean

from common import publish
from shipping import CORRECTION

if __name__ == "__main__":
    from anisobench.bench.plan.request import Request
    from anisobench.bench.published.baselines import Rival

    planned = [job.identity for job in Request("v1-quick").jobs()]
    records = [own for own, _ in Rival.named("published").runs(planned) if own.status == "ok"]
    errors = {(own.identity.method, own.identity.problem): own.scores for own in records}
    methods, problems = ([*dict.fromkeys(key)] for key in zip(*errors))
    methods.sort(key=[run.method for run in planned].index)
    tracks = {"dense": [p for p in problems if p.startswith("random")]}
    tracks["sparse"] = [p for p in problems if p not in tracks["dense"]]
    rows = []
    for track, cases in tracks.items():
        for case in cases:
            cells = [
                f"{errors[m, case]['error']:.2g}" if (m, case) in errors else "" for m in methods
            ]
            constant = errors["adjoint", case]["error_constant"]
            rows.append([f"`{case.partition(':')[0]}`", *cells, f"{constant:.2g}"])
        ratios = [
            [
                errors[m, c]["error"] / errors["adjoint", c]["error"]
                for c in cases
                if (m, c) in errors
            ]
            for m in methods
        ]
        rows.append(
            [f"**Over `adjoint`, {track}**", *(f"**{geometric_mean(r):.2f}**" for r in ratios), ""]
        )
    slowest = [
        max(r.solve_seconds or 0 for r in records if r.identity.method == m) for m in methods
    ]
    rows.append(["Most seconds", *(f"{seconds:.0f}" for seconds in slowest), ""])
    text = (
        f"These are the relative L2 errors behind `--against published`, from the commits "
        f"{' and '.join(sorted({own.commit[:7] for own in records}))}, with one instance and "
        "one seed of each family. The defaults were "
        "tuned on these cases. An empty cell is a skipped case, and each ratio is a geometric "
        "mean over the cases that the method ran. On the dense cases `pinn` alone is given the "
        "tensor on the boundary. The other core was busy. " + CORRECTION
    )
    publish("quick", "Every method on v1-quick", text, ["Case", *methods, "Best constant"], rows)
