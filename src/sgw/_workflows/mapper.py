"""Map queries onto a reference one sample at a time, here or on a cluster."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from anndata import AnnData
from scipy import sparse

from sgw import _store
from sgw._input import checks
from sgw._input.extract import extracted, take_rows
from sgw._input.features import Features, choose_features
from sgw._input.scalars import generator
from sgw._input.sides import Side, whole
from sgw._method.batches.joint import in_frame
from sgw._method.batches.reference import KnownBatches, Reference
from sgw._method.embedding.points import Sources
from sgw._method.embedding.result import Embedding
from sgw._runtime.blas import one_blas_thread
from sgw._runtime.chunks import attempt_each
from sgw._runtime.cluster import active_client
from sgw._runtime.progress import reporting, stage
from sgw._runtime.warnings import Held, holding_warnings, warn
from sgw._workflows.options import Options
from sgw._workflows.pair import align_sides
from sgw._workflows.reference import prepare, source_of

REFERENCE, QUERY = 0, 1  # their places in a list with a key for each side


@dataclass(frozen=True)
class Target:
    """All that a worker needs of the reference: its kept cells as a side, and what ties them to the rest."""

    side: Side
    reference: Reference
    kept_ids: np.ndarray
    all_ids: tuple[int, int]  # the first, and how many
    marks: np.ndarray  # the kept cells' first coordinate in the frame, by which a changed frame is noticed
    options: Options
    batches: KnownBatches | None
    source: str | None  # of the kept cells' values
    provenance: dict[str, str]  # the parameters that name the reference

    def corrected(self, embedding: Embedding) -> Embedding:
        """Take the reference's batch effects out of a pair's points."""
        if (batches := self.batches) is None:
            return embedding

        def without_effects(pair: list[np.ndarray]) -> list[np.ndarray]:
            reference, query = pair
            return [batches.without_effects(reference, embedding.sides[0].usable, len(self.kept_ids)), query]

        link_values = embedding.link_values and without_effects(embedding.link_values)
        return replace(embedding, points=without_effects(embedding.points), link_values=link_values)


class MappedSample(NamedTuple):
    """What a worker returns for one sample."""

    graph: sparse.csr_matrix
    record: dict[str, Any]
    warnings: Held


@dataclass(frozen=True)
class Mapper:
    """A reference that is ready for queries: as it was prepared, or prepared for this call alone."""

    target: Target
    hosts: np.ndarray
    unsaved: tuple[np.ndarray, np.ndarray] | None  # the ids and frame, if the object lacks them

    @classmethod
    def of(cls, adata: AnnData, options: Options) -> Self:
        """Check the arguments, and read or make the reference."""
        side = whole(adata, "adata1")
        rng = generator(options.rng)
        if options.spatial_key is not None:
            raise ValueError(
                "Tissue sections are aligned as two objects, or as the batches of one. Stack them with "
                "`anndata.concat(..., label=...)`, and pass that object alone with `batch_key`."
            )
        if arguments_given := options.cell_naming_arguments:
            raise ValueError(
                f"`{arguments_given[0]}` names single cells, so it needs one query and no `batch_key`. "
                "Align each query by itself, or pass `labels`."
            )
        if options.seed is None:  # every sample gets the same seed, so that their order cannot matter
            options = replace(options, rng=int(rng.integers(2**32)))
        sources = _sources_of(options, REFERENCE)
        unsaved = None
        if _store.is_prepared(adata):
            reference, ids, arguments = _store.read_prepared(adata, lambda stored: source_of(side, stored))
            options, sources, reads_stored_values = _as_prepared(options, arguments)
            if not reads_stored_values:
                reference = replace(reference, values=None)
            marks = _store.frame_marks(adata)[reference.kept]
        else:
            stage("Preparing the reference")
            with one_blas_thread(), reporting("Preparing"):
                alone = Options(replace(sources, gene_symbols=None), settings=options.settings)
                reference, frame = prepare(side, [side], alone, generator(options.rng))
            ids = _store.reference_ids(adata, frame)
            marks = frame[reference.kept, 0]
            unsaved = ids, frame

        features = _features(side, sources, options, REFERENCE)
        values = reference.values
        if features is not None and values is None:
            values = features.matrix.read_sparse_rows(reference.kept)
        kept_side = replace(side, rows=reference.kept)
        kept_side = _extracted(kept_side, values if features else None, features, options, REFERENCE)
        with one_blas_thread():
            batches = KnownBatches.of(reference, options.settings, generator(options.rng))
        all_ids = _store.id_range(adata, ids)
        target = Target(
            side=kept_side,
            reference=replace(reference, hosts=reference.hosts[:0], values=None),  # small enough to send
            kept_ids=ids[reference.kept],
            all_ids=all_ids,
            marks=marks,
            options=options,
            batches=batches,
            source=None if features is None else features.source,
            provenance=_store.provenance(adata, all_ids[0]),
        )
        return cls(target, reference.hosts, unsaved)

    def map(self, samples: Iterable[Side | Exception]) -> Iterator[MappedSample | Exception]:
        """Yield each sample's result, or its error. A sample is read only when its turn is near."""
        options = self.target.options
        is_remote = active_client() is not None

        def portable(side: Side | Exception) -> tuple[Side, str | None]:
            if isinstance(side, Exception):
                raise side
            if isinstance(options.labels, str) and options.labels not in self.target.side.adata.obs.columns:
                side.column(options.labels, "labels")  # one of the two must have it
            features = _features(side, _sources_of(options, QUERY), options, QUERY)
            values = features and take_rows(features.matrix.data, side.rows, portable=is_remote)
            sample = _extracted(side, values, features, options, QUERY)
            return sample, None if features is None else features.source

        for result in attempt_each(_map_sample, samples, portable, self.target):
            if not isinstance(result, Exception):
                for message, category in result.warnings:
                    warn(message, category)
            yield result

    def save(self, adata: AnnData, key: str) -> None:
        """Give the reference the ids and the frame that its queries refer to."""
        if self.unsaved is not None:
            _store.write_frame(adata, *self.unsaved, key)


def _as_prepared(options: Options, arguments: Mapping[str, Any]) -> tuple[Options, Sources, bool]:
    """Fill in how the reference was made. Also return its keys, and whether they name its stored values."""
    sources = options.sources
    if options.links is None and sources.use_rep is None:
        is_same_space = sources.joint_rep in (None, arguments.get("joint_rep"))
        n_pcs = sources.n_pcs or (arguments.get("n_pcs") if is_same_space else None)
        sources = replace(sources, joint_rep=sources.joint_rep or arguments.get("joint_rep"), n_pcs=n_pcs)
    reference = _sources_of(options, REFERENCE)
    layer, use_raw = arguments.get("layer"), arguments.get("use_raw")
    names_no_other = (reference.layer, reference.use_raw) in ((None, None), (layer, use_raw))
    reads_stored_values = names_no_other and reference.use_rep != "X"
    if reads_stored_values:
        reference = replace(reference, layer=layer, use_raw=use_raw)
        if layer is not None:  # so that whatever reads the result knows the layer too
            query_layer = checks.one_a_side(sources.layer, 2, "layer")[QUERY]
            sources = replace(sources, layer=[layer, query_layer])
    return replace(options, sources=sources), reference, reads_stored_values


def _map_sample(sample: tuple[Side, str | None], target: Target) -> MappedSample:
    side, source = sample
    options = target.options
    # The values were chosen when the sides were extracted.
    bare = replace(options, sources=replace(options.sources, layer=None, use_raw=None))
    with holding_warnings() as warnings, reporting("Mapping a sample"), one_blas_thread():
        aligned = align_sides(
            [target.side, side], bare, generator(options.rng), target.corrected, is_mapping=True
        )
        first, second = aligned.sides
        (match,) = aligned.matches
        embedding = np.zeros((len(side.rows), target.reference.points.shape[1] + 1), np.float32)
        embedding[:, -1] = 1  # all-zero cells stay lifted off the reference
        embedding[second.usable] = in_frame(
            target.reference.points[first.usable],
            aligned.spaces,
            match.placement.corrected_points,
            match.cell_solution.coupling,
        )
    record = _store.as_mapped(aligned.record, target.kept_ids, target.all_ids, target.marks, embedding)
    record["params"] |= {name: value for name, value in options.storable_keys().items() if value is not None}
    record["params"] |= target.provenance
    _store.add_warnings(record, [message for message, _ in warnings])
    if "features" in record:  # the sides were copies, with those values as `.X`
        record["features"]["sources"] = {"first": target.source, "second": source}
    return MappedSample(_store.graph_of(second, aligned.spaces[1]), record, warnings)


def _sources_of(options: Options, position: int) -> Sources:
    """Return the keys of the reference, or of every query."""
    names = "use_rep", "joint_rep", "layer", "gene_symbols"
    keys = {name: checks.one_a_side(getattr(options.sources, name), 2, name)[position] for name in names}
    return replace(options.sources, **keys)


def _features(side: Side, sources: Sources, options: Options, position: int) -> Features | None:
    """Return the side's measurements, if the alignment will read them."""
    keys = _sources_of(options, position)
    key = keys.joint_rep or keys.use_rep
    if options.links is None and key is not None and (key != "X" or key in side.adata.obsm):
        return None
    return choose_features([side], [key if key == "X" else None], [sources.layer], sources.use_raw)[0]


def _extracted(side: Side, values: Any, features: Features | None, options: Options, position: int) -> Side:
    keys = _sources_of(options, position)
    labels = checks.one_a_side(options.labels, 2, "labels")[position]
    embedding = ("use_rep", keys.use_rep) if keys.joint_rep is None else ("joint_rep", keys.joint_rep)
    if labels is not None and not isinstance(options.labels, str):
        side.column(labels, "labels")
    with _store.quietly():
        return extracted(side, values, features and features.var, labels, embedding)
