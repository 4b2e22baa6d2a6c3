"""Single tasks and groups, with Redis as the broker and as the result backend. The worker imports this file too."""
import os
import subprocess
import sys

import celery

app = celery.Celery("celery_app", broker=os.environ["REDIS_URL"], backend=os.environ["REDIS_URL"])


@app.task(name="double")
def double(n):
    with open(os.environ["RUNS_FILE"], "a") as runs:
        runs.write(f"{n}\n")
    return n * 2


def main():
    subprocess.Popen([sys.executable, "-m", "celery", "-A", "celery_app", "worker"])
    ids = []
    # Each round subscribes while the last one's unsubscriptions are still under way.
    for first in range(0, int(os.environ["JOBS"]), 10):
        single = double.delay(first)
        assert single.get(timeout=20) == first * 2
        numbers = range(first + 1, first + 10)
        group = celery.group(double.s(n) for n in numbers)()
        assert group.get(timeout=20) == [n * 2 for n in numbers]
        ids += [single.id, *(result.id for result in group.results)]

    stored = [app.backend.get_task_meta(task_id, cache=False)["result"] for task_id in ids]
    assert stored == [n * 2 for n in range(len(ids))], stored
    print(f"passed: Celery {celery.__version__}")


if __name__ == "__main__":
    main()
