"""Area effects that are alike in neighbouring areas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.constants.priors import NEIGHBOURS_PRIOR_SCALE
from pymc_sae.data.neighbours.graph import Graph, find_graph
from pymc_sae.data.neighbours.sources import describe_source, read_source
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.priors import Autoregression
from pymc_sae.structure.term_context import TermContext


def _layout_words(labels: tuple[str, ...], prior: Autoregression) -> list[str]:
    """Name the islands and any separate parts."""
    words = []
    islands = [label for label, part in zip(labels, prior.part, strict=True) if part < 0]
    if islands:
        words.append(f"{counted(len(islands), 'island')} ({listing(islands)})")
    part_sizes = np.bincount(prior.part[prior.part >= 0])
    if len(part_sizes) > 1:
        sizes = listing(sorted(part_sizes.tolist(), reverse=True), quote=False)
        words.append(f"{len(part_sizes):,} separate parts (of sizes {sizes})")
    return words


@dataclass(frozen=True, repr=False, init=False)
class Neighbours(Term):
    """A spatial part of the area effect, which makes it the BYM2 effect of Riebler and others.

    The part is an intrinsic autoregression. In each connected set of areas it sums to 0, and is
    scaled so that ``sigma2_neighbours`` is its typical variance. An island's is independent. The
    fit's display says what was found, and `Fit.summary` gives the spatial share ``phi``.

    Parameters
    ----------
    shapes : GeoDataFrame, GeoJSON, table, dict or path
        The areas' outlines, or a file of them. Outlines are neighbours if they touch, overlap or
        have only a small gap between them. Or else a table with two columns and a row for each pair
        of neighbours, in either direction, or a dict of each area's neighbours.
    on : str, optional
        The column of the outlines that has the labels. By default, the one named as the areas are.
    layer : str, optional
        Which layer of a file that has several. By default, the one that has exactly these areas.
    """

    source: str  # for people

    serves_areas = True
    describes_areas = True
    is_spatial_share = True
    _report_words = ReportWords(
        summary="A part of the area effect that neighbouring areas share (BYM2)",
        variance_of="the part of the area effect that neighbours share",
    )

    def __init__(self, shapes: Any, *, on: str | None = None, layer: str | None = None) -> None:
        read = read_source(shapes, on, layer)
        object.__setattr__(self, "source", describe_source(read))
        object.__setattr__(self, "_read", read)

    def __repr__(self) -> str:
        return f"Neighbours(<{self.source}>)"

    def _graph_and_prior(self, setting: TermContext) -> tuple[Graph, Autoregression]:
        graph = find_graph(vars(self)["_read"], setting.survey)
        prior = Autoregression.on_graph(1.0, len(setting.survey.places), graph.pairs)
        unconnected = _layout_words(setting.survey.sorted_places[0], prior)
        if unconnected:
            notify(
                f"The areas have {' and '.join(unconnected)}. Only areas that are connected borrow "
                "from each other. To connect others, give a table of pairs that has them."
            )
        return graph, prior

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, indexed by place."""
        labels, place = setting.survey.sorted_places
        graph, prior = setting.once(self, lambda: self._graph_and_prior(setting))
        block = Indexed(
            name="neighbours",
            term=self,
            labels=labels,
            prior=replace(prior, scale=NEIGHBOURS_PRIOR_SCALE * setting.scale),
            constants={"place": place, "counts": np.array([len(graph.pairs), graph.n_across_gaps])},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's place."""
        return Groups(block.constants["place"][rows.area])

    def found(self, block: Block) -> dict[str, str]:
        """Describe the graph."""
        assert isinstance(block.prior, Autoregression)
        n_pairs, n_across_gaps = block.constants["counts"].tolist()
        pairs = f"{counted(n_pairs, 'pair')} among {counted(block.size, 'area')}"
        if n_across_gaps:
            pairs += f", {n_across_gaps:,} of them across a small gap"
        layout = " and ".join(_layout_words(block.labels, block.prior))
        return {"Neighbours": f"{pairs}, with {layout}" if layout else f"{pairs}, all connected"}
