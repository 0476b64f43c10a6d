from pathlib import Path

import numpy as np
import pytest
from helpers import hidden

RELEASED = Path(__file__).with_name("checkpoints") / "v1-hidden.ckpt"  # After hidden.Y[:10].


@pytest.mark.slow
def test_a_file_of_format_1_opens_whole_for_a_model_whose_variables_it_missed():
    learner, saved = hidden.learner(), dict(np.load(RELEASED))
    learner.restore(RELEASED)
    state = {name: variable.numpy() for name, variable in learner._variables().items()}
    for name in saved.keys() - {"header"}:
        if "_optimizer/slot" not in name and "scores/frozen" not in name:
            np.testing.assert_array_equal(state[name], saved[name])
    # It had the frozen layer's 2 values, the last layer's 3 and the noise. Now the level comes
    # first, and the hidden layer's 4 before the noise.
    old = saved["model_optimizer/slot2"]
    expected = [0, *old[2:5], 0, 0, 0, 0, old[5]]
    np.testing.assert_array_equal(state["model_optimizer/momentum"], expected)
    assert old.all()
    assert (learner.steps, learner.model.params()["a.level"]) == (10, 0.5)

    frozen, gain = learner.model.frozen.get_weights(), learner.proposal.part.gain.numpy()
    assert learner.run(hidden.Y[10:]).params["a.level"][-1] != 0.5
    assert learner.proposal.part.gain.numpy() != gain
    np.testing.assert_equal(learner.model.frozen.get_weights(), frozen)
