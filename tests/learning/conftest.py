import pytest

from tests.learning.plant import Machine, Plant


@pytest.fixture
def plant():
    plant = Plant(learn={"budget": 0})
    plant.pump = Machine(channels=("c0", "c1"), period=1)
    plant.run([plant.pump], 300, step=300)
    return plant
