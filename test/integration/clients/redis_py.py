"""Uses redis-py with its default options on the port given, and prints the results as JSON."""
import json
import sys

import redis

client = redis.Redis(host="127.0.0.1", port=int(sys.argv[1]))
results = {}

client.mset({"a": 1, "b": 2, "c": 3})
results["mget"] = client.mget("c", "missing", "a")
results["scan"] = sorted(client.scan_iter())
results["pipeline"] = client.pipeline().incr("a").get("a").execute()


def double(pipe):
    value = int(pipe.get("b"))
    pipe.multi()
    pipe.set("b", 2 * value)


client.transaction(double, "b")
results["watched"] = client.get("b")

with client.lock("lock", timeout=30):
    results["script"] = client.register_script("return redis.call('GET', KEYS[1])")(keys=["c"])

subscriber = client.pubsub()
subscriber.subscribe("news")
subscriber.get_message(timeout=30)
client.publish("news", "hello")
results["message"] = subscriber.get_message(timeout=30)["data"]
results["role"] = client.info()["role"]

print(json.dumps(results, default=bytes.decode))
