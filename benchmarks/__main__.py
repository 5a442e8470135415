import importlib
import sys

NAMES = (
    "gradients",
    "solvers",
    "spectral",
    "compiling",
    "scaling",
    "variational",
    "questions",
    "work",
    "covariances",
    "observing",
    "reading",
    "sampling",
    "cycling",
    "ocean",
    "hard_posteriors",
    "records",
    "first_result",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(NAMES):
        sys.exit(f"There is no benchmark {sorted(unknown)}. Choose among {NAMES}.")
    for name in sys.argv[1:] or NAMES:
        print(f"\n{name}")
        importlib.import_module(f"benchmarks.{name}").main()
