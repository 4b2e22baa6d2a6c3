"""Two workers on three queues, with jobs from before and after they start. The workers import this file too."""
import os
import subprocess
import sys
import time

import redis
import rq

NAMES = ["high", "default", "low"]


def double(n):
    with open(os.environ["RUNS_FILE"], "a") as runs:
        runs.write(f"{n}\n")
    return n * 2


def main():
    url = os.environ["REDIS_URL"]
    connection = redis.Redis.from_url(url)
    queues = [rq.Queue(name, connection=connection) for name in NAMES]
    count = int(os.environ["JOBS"])
    jobs = []

    def enqueue(numbers):
        jobs.extend(queues[n % 3].enqueue("rq_app.double", n) for n in numbers)

    def wait():
        deadline = time.monotonic() + 20
        while not all(job.is_finished for job in jobs):
            assert all(worker.poll() is None for worker in workers), "a worker has quit"
            assert time.monotonic() < deadline, [job.get_status() for job in jobs]
            time.sleep(0.05)

    enqueue(range(count // 2))
    command = [sys.executable, "-c", "from rq.cli import main; main()", "worker", "--url", url, *NAMES]
    workers = [subprocess.Popen(command) for _ in range(2)]
    wait()
    enqueue(range(count // 2, count))
    wait()

    stored = [rq.job.Job.fetch(job.id, connection=connection).result for job in jobs]
    assert stored == [n * 2 for n in range(count)], stored
    assert [queue.count for queue in queues] == [0, 0, 0]
    print(f"passed: RQ {rq.VERSION}")


if __name__ == "__main__":
    main()
