"""Set sizes and corrected labels from `audit.learn`, beside what the same checks give without."""

from functools import partial

from .. import common
from .sets import BUDGET, names_in
from .study import report, run


def main(arguments: list[str] | None = None) -> None:
    parser = common.parser("learning", __doc__, data=True)
    parser.add_argument("--runs", type=common.positive, default=30)
    options = parser.parse_args(arguments)
    if options.data is None or not (names := names_in(options.data)):
        parser.error("pass --data DIR, a folder that benchmarks.learning.build has written")
    print(f"LAC, alpha = 0.1, a budget of {BUDGET}, {options.runs} runs\n")
    with common.workers() as pool:
        jobs = {name: partial(run, options.data, name) for name in names}
        print(report({name: common.repeat(job, options.runs, pool) for name, job in jobs.items()}))


if __name__ == "__main__":
    main()
