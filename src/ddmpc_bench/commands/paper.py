"""`ddmpc paper`."""

from argparse import Namespace
from collections import defaultdict

import numpy as np

from ddmpc_bench.commands.telling import output_of
from ddmpc_bench.logs.writing import write_csv
from ddmpc_bench.report.output import PAPER
from ddmpc_bench.studies import paper
from ddmpc_bench.studies.figures import save_paper_figures
from ddmpc_bench.studies.sweep import in_parallel
from ddmpc_link.process import StopRequest


def _cell(runs: list[paper.Outcome]) -> str:
    if all(run.errors is None for run in runs):
        return "too little data"
    median = np.quantile(
        np.nan_to_num([run.rms for run in runs], nan=np.inf, posinf=np.inf), 0.5, method="nearest"
    )
    return (
        f"{'lost' if np.isinf(median) else f'{median:.2g}'} ({sum(run.survived for run in runs)})"
    )


def main(options: Namespace) -> int:
    """Write the four figures and paper.csv, and print the medians."""
    points, cases = zip(*paper.cases(options.seeds), strict=True)
    output = output_of(options, PAPER, [], "paper")
    folder = output.folder
    stop = StopRequest()
    outcomes = dict(sorted(in_parallel(paper.run_case, list(cases), options.workers, stop)))
    rows = [
        (*points[i], cases[i].values["seed"], int(o.survived), o.rms) for i, o in outcomes.items()
    ]
    if rows:
        names = [*paper.Point._fields, "seed", "survived", "rms_second_half"]
        write_csv(folder / "paper.csv", names, list(np.array(rows, dtype=object).T))
    if stop:
        folder = output.finish(whole=False)
        print(f"Interrupted. The {len(rows)} finished runs are in {folder / 'paper.csv'}.")
        return 128 + stop.signal

    results = defaultdict(list)
    for index, outcome in outcomes.items():
        results[points[index]].append(outcome)
    save_paper_figures(folder, results)
    print(
        f"Median RMS of the output norm over the second half (seeds survived of {options.seeds})\n"
    )
    print(
        f"| condition | noise | {' | '.join(paper.METHODS)} |\n{'|---' * (len(paper.METHODS) + 2)}|"
    )
    for study, value, noise in dict.fromkeys(point[:3] for point in points):
        cells = [
            _cell(results[paper.Point(study, value, noise, method)]) for method in paper.METHODS
        ]
        print(f"| {study} = {value:g} | {noise:g} | {' | '.join(cells)} |")
    print(f"\nfigures: {output.finish()}")
    return 0
