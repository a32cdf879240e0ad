from hypothesis import given
from hypothesis import strategies as st

from hybrid_ssm.data.batches import Batches, Shard


@given(st.integers(1, 30), st.integers(1, 8), st.integers(1, 5), st.booleans())
def test_processes_share_each_batch_evenly(count, size, world, shuffle):
    def steps(rank, world):
        return list(Shard(Batches(range(count), size), rank, world, shuffle))

    alone, shares = steps(0, 1), [steps(rank, world) for rank in range(world)]
    assert sorted(index for batch in alone for index in batch) == list(range(count))
    for batch, *parts in zip(alone, *shares, strict=True):
        assert sorted(index for part in parts for index in part) == sorted(batch)
    loads = [sum(map(len, share)) for share in shares]
    assert max(loads) - min(loads) <= 1
