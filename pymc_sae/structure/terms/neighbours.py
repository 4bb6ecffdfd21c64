"""Area effects that are alike in neighbouring areas."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.python_text import call, given
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.constants.priors import NEIGHBOURS_PRIOR_SCALE, SHARED_TRENDS_PRIOR_SCALE
from pymc_sae.constants.space import SHARED_TREND_PATTERNS
from pymc_sae.data.neighbours.graph import Graph, find_graph
from pymc_sae.data.neighbours.sources import ShapesArguments, describe_source, read_source
from pymc_sae.structure.blocks import (
    Block,
    Dense,
    Groups,
    Indexed,
    ReportWords,
    Rows,
    Term,
    Written,
    column_products,
    unit_variance,
)
from pymc_sae.structure.priors import Autoregression, Independent
from pymc_sae.structure.term_context import TermContext
from pymc_sae.tables.inputs import as_argument
from pymc_sae.tables.shapes.shape_inputs import shape_inputs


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
    fit's display says what was found, and `Fit.summary` gives the spatial share ``phi``. With
    periods, neighbours also share a part of their changes.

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
        variance_of="what neighbouring areas share",
    )

    def __init__(self, shapes: Any, *, on: str | None = None, layer: str | None = None) -> None:
        arguments = (
            shapes if isinstance(shapes, ShapesArguments) else ShapesArguments(shapes, on, layer)
        )
        read = read_source(*arguments)
        shapes, on, layer, _ = arguments
        object.__setattr__(self, "source", describe_source(read))
        object.__setattr__(self, "_read", read)
        options = given(on=on, layer=layer)
        text = call("sae.terms.Neighbours", as_argument("neighbours", shapes), **options)
        inputs = tuple(shape_inputs("neighbours", shapes, read))
        object.__setattr__(self, "_written", Written(text, inputs))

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
        """Build one block that is indexed by place, and with periods one for shared changes."""
        labels, place = setting.survey.sorted_places
        graph, prior = setting.once(self, lambda: self._graph_and_prior(setting))
        block = Indexed(
            name="neighbours",
            term=self,
            labels=labels,
            prior=replace(prior, scale=NEIGHBOURS_PRIOR_SCALE * setting.scale),
            constants={"place": place, "counts": np.array([len(graph.pairs), graph.n_across_gaps])},
        )
        if setting.survey.periods is None:
            return [block]
        return [block, self._shared_trends(setting, prior)]

    def _shared_trends(self, setting: TermContext, prior: Autoregression) -> Dense:
        """Let the graph's smoothest patterns change, or a region's change would seem too sure."""
        patterns = prior.smoothest_patterns(SHARED_TREND_PATTERNS)
        waves = setting.slowest_waves()
        return Dense(
            name="neighbour_trends",
            term=self,
            labels=tuple(map(str, range(patterns.shape[1] * waves.shape[1]))),
            prior=Independent(SHARED_TRENDS_PRIOR_SCALE * setting.change_unit),
            constants={
                "place": setting.survey.sorted_places[1],
                "patterns": patterns / unit_variance(patterns)[1],
                "waves": waves,
            },
        )

    def replay(self, block: Block, rows: Rows) -> Groups | Floats:
        """Give each row's place, or its place's patterns times its period's waves."""
        constants = block.constants
        place = constants["place"][rows.area]
        if "waves" not in constants:
            return Groups(place)
        return column_products(constants["patterns"][place], constants["waves"][rows.area])

    def found(self, block: Block) -> dict[str, str]:
        """Describe the graph."""
        if not isinstance(block.prior, Autoregression):
            return {}
        n_pairs, n_across_gaps = block.constants["counts"].tolist()
        pairs = f"{counted(n_pairs, 'pair')} among {counted(block.size, 'area')}"
        if n_across_gaps:
            pairs += f", {n_across_gaps:,} of them across a small gap"
        layout = " and ".join(_layout_words(block.labels, block.prior))
        return {"Neighbours": f"{pairs}, with {layout}" if layout else f"{pairs}, all connected"}

    def subject(self, block: Block) -> str:
        """Tell the levels from the changes."""
        is_of_changes = "waves" in block.constants
        return "the changes that neighbours share" if is_of_changes else super().subject(block)
