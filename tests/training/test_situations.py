import pytest

from bench.situations import KINDS, generate


@pytest.mark.parametrize("kind", KINDS)
def test_the_situation_is_handled(kind):
    situation = generate(kind, seed=0)
    model = situation.train(epochs=2, restarts=1)
    assert situation.failures(model) == []
