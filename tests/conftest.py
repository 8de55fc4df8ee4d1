import os

from tieline_node.terminal import ONE_THREAD

os.environ.update(ONE_THREAD)
