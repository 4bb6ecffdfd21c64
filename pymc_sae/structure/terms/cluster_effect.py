"""The cluster effect, which every model of a clustered survey has."""

from dataclasses import dataclass

import numpy as np

from pymc_sae.constants.priors import CLUSTER_EFFECT_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class ClusterEffect(Term):
    """The effects of the sampled clusters. Any other draws its own when it is predicted."""

    _report_words = ReportWords(
        summary="The effects of the sampled clusters",
        variance_of="the effects of the sampled clusters",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build the block ``u``, if the survey has clusters."""
        clusters = setting.survey.clusters
        if clusters is None:
            return []
        labels = tuple(clusters)
        prior = Independent(CLUSTER_EFFECT_PRIOR_SCALE * setting.scale)
        return [Indexed(name="u", term=self, labels=labels, prior=prior, shared_dim="cluster")]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's cluster. Where none is known, the effect joins the unit's error."""
        if rows.cluster is None:
            return Groups(np.full(len(rows.area), -1))
        return Groups(rows.cluster)
