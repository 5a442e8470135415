import pytest

import bayesda as bd


@pytest.fixture
def read(tmp_path):
    def call(content, name="obs.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return bd.read_observations(tmp_path / name, **options)

    return call
