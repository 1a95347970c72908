"""Make the paper's figures and tables: `python -m experiments.paper`."""

import argparse
import itertools
import time
from pathlib import Path

import matplotlib.pyplot as plt

import jaxpat as pat

from .. import record
from . import reconstructions
from .conditioning import conditioning
from .prior_cost import prior_cost
from .setting import LAYOUTS, Setting


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, help="the folder for the results")
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the size")
    parser.add_argument(
        "--stepper", action="store_true", help="simulate and reconstruct by stepping"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--table-only", action="store_true", help="leave out the other studies")
    choices = {
        "phantoms": ["shapes", "smooth"],
        "layouts": LAYOUTS,
        "methods": reconstructions.methods(),
    }
    for name, values in choices.items():
        parser.add_argument(f"--{name}", nargs="+", choices=list(values), default=list(values))
    options = parser.parse_args(arguments)
    name = "results" + "_quick" * options.quick + "_stepper" * options.stepper
    folder = options.output or Path(__file__).parent / name
    folder.mkdir(parents=True, exist_ok=True)

    began, setting = time.perf_counter(), Setting(1 / 16 if options.quick else 1, options.seed)
    results = {"errors": []}
    for case in itertools.product(options.phantoms, options.layouts):
        results["errors"] += reconstructions.reconstruct(
            setting, folder, *case, options.methods, options.stepper
        )
    if not options.table_only:
        reconstructions.draw_setup(setting, folder)
        kind = pat.KSpaceOperator if options.stepper else pat.forward_operator
        results["functional"] = reconstructions.convergence(setting, folder, kind)
        results["condition numbers"] = conditioning(folder, 8 if options.quick else 24, kind)
        sizes = (32, 64, 96, 128, 170), (32, 64, 128, 256, 512, 1024, 2048)
        results["prior cost"] = prior_cost(folder, *(s[:1] if options.quick else s for s in sizes))
    plt.close("all")
    results["seconds"] = time.perf_counter() - began
    record.write(
        folder / "results.json",
        results,
        seed=options.seed,
        scale=setting.scale,
        stepper=options.stepper,
    )
    print(record.table(results["errors"]), f"\nWrote {folder} in {results['seconds']:.0f} s.")


if __name__ == "__main__":
    main()
