import numpy as np

import workbench as wb


def test_a_generator_as_the_seed_is_drawn_from_and_moves_on():
    rng = np.random.default_rng(5)
    first, second = (wb.simulate("correlated_binary", seed=rng, m=20)[0] for _ in range(2))
    assert np.array_equal(first.x, wb.simulate("correlated_binary", seed=5, m=20)[0].x)
    assert not np.array_equal(first.x, second.x)
