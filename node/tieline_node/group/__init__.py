"""A node among its neighbours: links, membership, the choice of frames, and running an estimator over them."""
