"""Times that can be compared on a busy machine."""

import time


def race(*calls, rounds=5):
    """Each call's result and its least time in seconds, with the calls taking turns."""
    results, best = [None] * len(calls), [float("inf")] * len(calls)
    for _ in range(rounds):
        for i, call in enumerate(calls):
            start = time.process_time()
            results[i] = call()
            best[i] = min(best[i], time.process_time() - start)
    return list(zip(results, best, strict=True))
