import copy

import torch

from beamsim.base.descent import Descent


def test_descent_is_adamw_under_a_rising_and_falling_rate():
    ours, x = torch.nn.Linear(3, 2), torch.arange(12.0).view(4, 3)
    theirs = copy.deepcopy(ours)
    descent = Descent(ours, 0.1, steps=20, decay=0.3)
    adam = torch.optim.AdamW(theirs.parameters(), betas=(0.9, 0.99), weight_decay=0.3)
    for step in range(20):
        descent.step(ours(x).square().mean())
        adam.param_groups[0]["lr"] = 0.05 if step == 0 else 0.1 * (1 - step / 20)
        adam.zero_grad()
        theirs(x).square().mean().backward()
        adam.step()
    torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-4, rtol=0)
