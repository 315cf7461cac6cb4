import pytest

from compressors import train
from tests.compressors import samples


@pytest.fixture(scope="session")
def sample_models():
    return train(samples.sources(samples.files()))
