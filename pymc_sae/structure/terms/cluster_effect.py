"""The cluster effect, which every model of a clustered survey has."""

from dataclasses import dataclass

import numpy as np

from pymc_sae.structure.blocks import Block, Groups, Indexed, Rows, Term
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class ClusterEffect(Term):
    """The effects of the sampled clusters. Any other draws its own when it is predicted."""

    def learn(self, setting: Setting) -> list[Block]:
        """Build the block ``u``, if the survey has clusters."""
        if (clusters := setting.survey.clusters) is None:
            return []
        labels, scale = tuple(clusters), 0.5 * setting.scale
        return [Indexed(name="u", term=self, labels=labels, scale=scale, shared_dim="cluster")]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's cluster. Where none is known, the effect joins the unit's error."""
        return Groups(np.full(len(rows.area), -1) if rows.cluster is None else rows.cluster)
