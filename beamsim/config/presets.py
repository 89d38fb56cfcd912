"""Where beamsim's training departs from the paper's, and the preset that takes each departure back.

The paper is Sifaou and Simeone, arXiv:2405.15415. docs/paper.md says what each departure is worth.
"""

from dataclasses import dataclass, fields


@dataclass(frozen=True)
class Departures:
    """Each is True where training does what is described, and False where it follows the paper.

    Attributes
    ----------
    narrow_teachers
        With many unlabelled positions, neural maps have smaller layers than 128, 256 and 1,024.
    teach_by_power
        A map teaches the beam that collects the most power from its paths, whatever their phases.
        The paper rebuilds the channel from complex gains, and searches the codebook.
    pool_positions
        The softmax loss takes many unlabelled positions in pools, and estimates λ on a sample.
    direction_features
        A classifier also sees the direction from the base station, and not the position alone.
    expected_decision
        The option `decision` may choose by expected capacity. The paper takes the likeliest beam.
    spread_labels
        A network's label is spread over the beams that overlap it.
    lambda_of_a_mean
        A network's λ comes from the formula for a mean, which has no Hessian. MCPPI's always does.
    bounded_rectifier
        The cross-entropy that a network's rectifier subtracts is capped.
    steady_meta
        MPL and MCPPI average over their teachers' random labels. MCPPI also ramps its labelled
        terms, and keeps fold k from teacher k.
    """

    narrow_teachers: bool = True
    teach_by_power: bool = True
    pool_positions: bool = True
    direction_features: bool = True
    expected_decision: bool = True
    spread_labels: bool = True
    lambda_of_a_mean: bool = True
    bounded_rectifier: bool = True
    steady_meta: bool = True


PRESETS = {
    "default": Departures(),
    "paper": Departures(**{field.name: False for field in fields(Departures)}),
}
