"""Runs the sweep, or some of it, and prints each scenario that is off or warns."""

import argparse

import yaml

from benchmarks.sweep.boxes import scenario
from benchmarks.sweep.judge import faults, judge
from benchmarks.sweep.printout import details, headline, summary
from benchmarks.sweep.scenarios import COUNT


def numbers(text: str) -> range:
    first, _, last = text.partition("-")
    chosen = range(int(first), int(last or first) + 1)
    if not chosen or chosen[-1] >= COUNT:
        raise argparse.ArgumentTypeError(f"scenarios are numbered from 0 to {COUNT - 1}")
    return chosen


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("scenarios", nargs="*", type=numbers, help="such as 3 20-29; default: all")
    parser.add_argument("--method", help="in place of the default method")
    parser.add_argument("--effort", type=float, default=1, help="a factor on the particles")
    parser.add_argument("--verbose", action="store_true", help="give details of every scenario")
    parser.add_argument("--yaml", action="store_true", help="print the scenarios, and run nothing")
    options = parser.parse_args()
    chosen = [number for span in options.scenarios or [range(COUNT)] for number in span]
    if options.yaml:
        scenarios = [scenario(number, options.effort) for number in chosen]
        print(yaml.safe_dump_all(scenarios, sort_keys=False, default_flow_style=None), end="")
        return
    verdicts = []
    for number in chosen:
        verdicts.append(verdict := judge(number, options.method, options.effort))
        print(headline(verdict), flush=True)
        if options.verbose or verdict.is_off or verdict.warnings:
            print(details(verdict), flush=True)
    print(f"\n{summary(verdicts)}")
    if found := faults(verdicts):
        raise SystemExit(f"Missed: {'; '.join(found)}")


if __name__ == "__main__":
    main()
