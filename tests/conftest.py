import os

import pytest

from tieline_node.terminal import ONE_THREAD

os.environ.update(ONE_THREAD)
# The reaper is an image, which an engine without a registry cannot pull. The tests remove what they start.
os.environ.setdefault("TESTCONTAINERS_RYUK_DISABLED", "true")


@pytest.fixture(scope="session")
def image():
    from support.containers import built_image  # it loads NumPy, which must find ONE_THREAD set

    return built_image()


@pytest.fixture(scope="session")
def cluster():
    from support.kubernetes.cluster import running_cluster

    with running_cluster() as running:
        yield running


@pytest.fixture(scope="session")
def cluster_image(cluster):
    from support.containers import built_image

    return cluster.image("TIELINE_IMAGE", built_image)
