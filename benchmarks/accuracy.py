"""Day-ahead accuracy beside LightGBM on four public fleets."""

import argparse

from benchmarks.yardstick import FLEETS, yardstick

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("fleets", nargs="*", default=FLEETS)
    parser.add_argument("--quick", action="store_true", help="no quantiles")
    arguments, tool = parser.parse_args(), yardstick()
    for name in arguments.fleets:
        print(name, tool.compare(tool.public_fleet(name), not arguments.quick).round(4), sep="\n", flush=True)
