"""scikit-learn's checks of `LambLong`. Most compile a shape of their own, so the tests run few.

SCIPY_ARRAY_API=1 python -m benchmarks.estimator_checks [NAME ...]
"""

import sys
import time
import warnings
from collections import Counter
from unittest import SkipTest

from sklearn.utils.estimator_checks import estimator_checks_generator

import lamb_long as ll

#: The checks concern the interface, for which short chains serve.
OPTIONS = {"num_chains": 1, "num_warmup": 100, "num_samples": 100}


def main(names: list[str]) -> int:
    """Run the named checks, or all, and count those that fail."""
    warnings.simplefilter("ignore", ll.LambLongWarning)
    outcomes: Counter[str] = Counter()
    for model, check in estimator_checks_generator(ll.LambLong(options=OPTIONS)):
        name, start = check.func.__name__, time.process_time()
        if names and name not in names:
            continue
        try:
            check(model)
            outcome, reason = "passed", ""
        except SkipTest as skip:
            outcome, reason = "skipped", str(skip)
        except Exception as error:
            outcome, reason = "failed", " ".join(repr(error).split())[:400]
        outcomes[outcome] += 1
        print(f"{outcome:8}{time.process_time() - start:4.0f} s  {name}  {reason}", flush=True)
    print(", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
