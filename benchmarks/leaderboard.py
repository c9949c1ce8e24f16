"""The default model's place in two public fev-bench tables, a week ahead."""

import argparse

from benchmarks.yardstick import tool, yardstick

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=["gfc14", "ercot"])
    yardstick()  # The leaderboard imports it.
    for name in parser.parse_args().tasks:
        task = tool("leaderboard").public_task(name)
        print(name, task.metric, tool("leaderboard").place(task), task.published, sep="\n", flush=True)
