import os

import pytest

from support.containers import built_image

# The reaper is an image, which an engine without a registry cannot pull. The tests remove what they start.
os.environ.setdefault("TESTCONTAINERS_RYUK_DISABLED", "true")


@pytest.fixture(scope="session")
def image():
    return built_image()
