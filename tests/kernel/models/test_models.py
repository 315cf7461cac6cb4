"""A slice of the proof of the crash models. python -m tests.kernel.models is the whole."""

import pytest
from tncfs.crash.like.models import Tncfs

from tests.kernel.models import proof
from tests.kernel.models.kernel import observe
from tests.kernel.models.witnesses import WITNESSES


@pytest.mark.timeout(900)
@pytest.mark.parametrize("filesystem", proof.FILESYSTEMS)
def test_the_kernel_leaves_each_loss_of_the_model_and_no_other(filesystem, tmp_path):
    witnesses = [witness for witness in WITNESSES if witness.filesystem == filesystem]
    trials = [witness.trial for witness in witnesses] + proof.random_trials(filesystem, 4, seed=1)
    seen = observe(trials, tmp_path)
    strays = [
        proof.describe(trial, sight)
        for trial, sights in zip(trials, seen, strict=True)
        for sight in proof.judge(trial, sights).strays
    ]
    assert not strays, strays[0]
    assert [one.loss for one, sights in zip(witnesses, seen, strict=False) if not one.is_among(sights)] == []
    # The comparison can fail: none of these filesystems keeps tncfs's promises.
    assert any(proof.judge(trial, sights, Tncfs).strays for trial, sights in zip(trials, seen, strict=True))
