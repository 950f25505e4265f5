"""The tuned constants of the method, with their reasons. `benchmarks/accuracy.py` varies all but the fitted.

A constant elsewhere stands beside the one model that uses it, is a budget (of steps, starts or samples) or a
guard on the arithmetic, or is part of the stored format.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Settings:
    """Each is a share, a ratio or a count, so none depends on the units of the data."""

    # Embedding
    n_variable_features: int = 2_000  # further ones add more noise than signal
    min_dimensions: int = 8  # with fewer, a cell's length is too much of what is known of it to scale away
    n_components: int = 30  # by shape, further ones add noise to every distance
    n_shared_components: int = 60  # fine types need more, and the learned metric fades the idle ones
    n_structural_components: int = 10  # a feature counts by how much of it these explain
    same_depth_ratio: float = 1.5  # sides or cells whose depths are within this factor need no scaling
    min_padded_if_faint: float = 0.1  # the share of all-zero features that shows padding, if more are faint

    # Landmarks
    smallest_population: int = 12  # cells; enough to average out their noise, few enough for a rare type
    n_diffusion_steps: int = 3  # spreads a verdict over a population, but not along a whole branch
    min_contact: float = 0.2  # of where two landmarks' walks end, for them to be listed as one population
    bridge_ratio: float = 1.5  # of a graph component's shortest gap; bridges up to this length are kept

    # Shared features
    n_mutual: int = 4  # landmarks anchor if each is among this many nearest to the other
    mutual_share: float = 0.1  # or among this share of a population, lest verdicts harden as the sides grow
    residual_weight: float = 0.5  # a residual holds the noise of both sides, so half is one side's
    shrinkage: float = 0.2  # of a scatter towards a sphere: its least axes are poorly known
    population_width: float = 0.2  # of the squared distances' 90th percentile: nearer is one population
    rho_multiple: float = 2.0  # of the typical pair's worst distortion, or else of the landmarks' spacing
    min_mass_kept: float = 0.1  # of a landmark's proposed mass; with less left, rho has dropped it

    # Novelty
    min_recurrence: float = 0.3  # of an offset; if other populations share less, it is no sample's
    state_recurrence: float = 0.14  # at this smaller share, a population is half taken for a changed state
    # The intercept, and the slopes of `AnchoredSides.measures`; fitted by `benchmarks/fit_novelty.py`.
    novelty_weights: tuple[float, ...] = (-2.41, 1.99, 8.85, 130.85)
    n_draws: int = 2  # of landmarks, over which the evidence is averaged; more cost time and steady little
    uncertain_from: float = 0.25  # a matched cell with more is "uncertain": one in six of the shared types
    distance_only_cap: float = 0.45  # the most novelty without the markers; a half would make a cell "new"
    counterpart_share: float = 0.1  # of a population's size; fewer cells on the other side are strays
    min_anchor_weight: float = 0.1  # a shift that rests on less is shrunk towards zero
    min_shared_offset: float = 0.1  # of an offset's length, for other populations to count as sharing it

    # Markers
    n_markers: int = 5  # of a population; further ones are shared with its relatives
    marker_specificity: float = 2.0  # a marker rises over the other populations by so many deviations
    partner_markers: float = 0.25  # their weight: a new type often has its partner's markers too
    min_other_types: float = 0.5  # the share of a side's cells in other types; with less, it counts as sorted
    usual_retention: float = 0.55  # of true matches under a batch effect so large that none looks sure
    max_retention: float = 0.95  # a population whose partner shows more of its markers is never new
    min_retention: float = 0.7  # if no population of a side keeps more, the sides share nothing
    max_cosine_distance: float = 0.45  # nor do they if their closest populations are further apart
    loss_weight: float = 1.5  # on the loss of markers, in the log odds of the doubt
    loss_blur: float = 0.1  # about twice what a loss varies by between draws
    cosine_weight: float = 7.0  # on the fourth power of the cosine distance, beside the excess
    # The knots of a piecewise linear threshold: the marker loss that a population needs to be new, by its
    # remoteness. Below zero, a remote one is new even if it keeps more markers than a typical match does.
    remoteness_steps: tuple[float, ...] = (1.15, 1.45, 2.2)
    needed_losses: tuple[float, ...] = (0.225, -0.07, -0.32)
    large_partner: int = 100  # cells; a smaller partner's markers are blurred by noise and by its neighbours
    small_partner_loss: float = 0.25  # the further loss that is allowed at a quarter of that size
    retention_prior_weight: float = 0.1  # of `usual_retention`, beside the share of trusted matches

    # Doublets and shallow cells
    min_mixed: float = 0.15  # of the way to another type, for a cell to be a mixture of the two
    mixture_deviations: float = 3.0  # and at least so many deviations of its own type
    doublet_markers: float = 1.3  # the shares of two types' markers add up to more; a stage between gives 1
    min_marker_rise: float = 0.15  # of a known type's rise; a population whose markers rise less has none
    shallow_depth: float = 0.33  # of the features that the side's other cells detect
    min_split: float = 0.01  # of a vote; less is not moved to a second type

    # Batches
    batch_flexibility: float = 2.0  # how far a batch may bend to its anchors; more merges sister types
    match_pull: float = 0.45  # of the way to a cell's matches: less parts donors, and more erases gradients
    min_structure: float = 0.3  # of a cell's noise: a batch whose populations spread less counts as sorted
    shift_noise_share: float = 0.1  # of a cell's noise variance; any batch may shift by this much more

    # Links
    max_weak_links: int = 500  # more describe a cell about as well as all of its own features do
    max_links_per_feature: float = 1.25  # on average, in a table that pairs features about one to one
    max_cellwise_links: int = 60  # with more, a cell's own values add nothing to the loadings but noise
    lsi_damping: float = 0.5  # of the mean variance is added to each feature's, lest the rarest rule the LSI
    link_damping: float = 0.1  # the same, where a link is put in its standard deviations
    link_blur: float = 0.1  # of the best correlation: the first matches are of populations, not landmarks
    matches_in_links: float = 25  # the first matches count as much as so many links in the joint axes
    min_agreement: float = 0.4  # the correlation of held-out links; a few shuffled ones seldom reach it
    min_z_score: float = 4.0  # of their covariances; many shuffled ones stay far below it
    min_lsi_scale: float = 0.01  # no LSI component is shrunk by a smaller factor

    # Shared features as links
    min_levels: float = 0.45  # the correlation of the features' means; two types of one assay reach this
    same_levels: float = 0.85  # from here on, the features have one scale on both sides
    contrasts_to_levels: float = 0.85  # the ratio of their correlations; unrelated types mostly stay below it
    min_leading: float = 0.6  # the correlation of leading features; related tissues have over 0.7
    doubted_from: float = 0.35  # the chance of lying far, at which the shared space half doubts a landmark
    min_rescued: float = 0.08  # of the links' matches join what the shared space doubts; less is strays
    rescued_support: float = 0.9  # of the usual, by held-out features; sister types reach about 0.85
    anchor_support: float = 0.7  # the same for the shared space's anchors; true ones have over 0.8

    # A few labels
    example_weight: float = 0.3  # of its labelled cells in a class's mean: keeps EM from wandering off
    proportion_trust: float = 2.0  # the most, in log odds, that the other side's class sizes may tip a cell
    min_label_evidence: float = 0.1  # of the median; a landmark with less label mass has no class
    min_class_affinity: float = 0.1  # squared Bhattacharyya coefficient; landmarks with less cannot match
    other_class_prior: float = 0.1  # the share of cells expected in none of the labelled classes
    mislabel_rate: float = 0.01  # the chance that a given label is wrong
    min_class_prior: float = 0.01  # neither the labelled classes nor the others are ever ruled out

    # Shape
    straight_share: float = 0.45  # tells apart clusters that the graph joins by chance
    hop_share: float = 0.7  # of an edge's length; hops reflect density, which assays tend to share
    worst_misfit: float = 0.25  # of the way from a perfect fit to chance; beyond it, most fits are wrong
    epsilon: float = 0.005  # the blur at which the search ends; less gets stuck, more merges neighbours
    overlap_penalty: float = 2.0  # any part fits better than the whole: omitting 15% must cut the loss by 28%
    density_weight: float = 0.55  # tight populations tend to be tight on both sides
    tie_weight: float = 0.05  # known cells steer the descent without bending the shape
    different_from: float = 0.25  # in mean distances: cells moved this far have another counterpart
    ambiguous_below: float = 1.25  # losses this close swap places from seed to seed
    reversed_from: float = 0.85  # in mean distances: a solution that moves cells so far turns a course round
    reversal_exponent: float = 0.3  # the power of its loss ratio that counts, if the overlap is partial
    min_excess_loss: float = 0.1  # of the loss that the blur alone causes; closer fits count as equal
    youth_temperature: float = 0.1  # of the softmin over age ranks that picks out the youngest cells
    min_capacity: float = 0.1  # of a landmark's weight; keeps its filled share from blowing up
    min_plan_entry: float = 0.01  # of the largest in its row or column; smaller entries are set to zero

    # Tissue sections
    n_patterns: int = 24  # the faint ones tell places along a layer apart; further ones are noise
    backdrop: float = 0.8  # of a thrice wider blur is subtracted: broad patterns fit at many poses
    surest_correlation: float = 0.9  # stands for 1 in Fisher's z, so that no one pattern decides
    max_stretch: float = 0.06  # the largest deviation of the warp that is tried, in sizes of the section
    roughness: float = 0.05  # the variance of local moves over that of broad ones: room for a tear
    different_pose: float = 0.1  # in mean distances: a section that moves less has not slid
    max_null_score: float = 0.65  # of the best pose's; unrelated sections give 0.8 and more
    edge: float = 1.3  # times the radius of a cell's nearest neighbours: farther out there is no tissue
    foreign: float = 8.0  # times the typical squared difference between two places that coincide
    foreign_share: float = 0.4  # and at least this share of that between two places at random
    expression_reach: float = 1.5  # in such radii: how far a cell goes for one that is like it
    min_section_overlap: float = 0.1  # a pose scores only for the overlap beyond this share
    min_piece: float = 0.1  # of a section's cells, for a loose piece to get a pose
    same_unit_ratio: float = 1.5  # sections that differ more in both size and spacing get a warning

    # Cells
    n_candidates: int = 15  # on the other side: enough to vote, and few enough to be of one type
    sharpness: float = 2.0  # the log of how much more the nearest candidate gets than the furthest
    cutoff_factor: float = 3.0  # times the distance within which the cells around find their candidates
    filling: float = 3.0  # how hard sOT fills each cell when density is the only evidence
    min_cell_capacity: float = 0.01  # of an even share; every cell can receive some mass

    # Transfer and comparison
    min_change: float = 0.5  # in deviations of a cell: a population has changed if some feature moved more
    confidence_slope: float = 1.49  # on the log odds of a vote; by `benchmarks/absent_types.py`
    class_balance: float = 0.5  # votes count by a class's size to the minus this: half-way to equal classes
    class_model_weight: float = 2.0  # beside the matches' vote: it draws on all cells, and so varies less
    neighbors_weight: float = 1.2  # of the votes of a cell's neighbours, beside its own
    stray_share: float = 0.01  # of the cells expected of a type; fewer do not show that it is there
    depleted_share: float = 0.1  # of the cells expected of a type; with fewer, it may be lost
    max_placeholders: float = 0.1  # a larger share of labels such as "unknown" gets a warning
    max_unlabelled: float = 0.1  # of the labelled cells; with more unlabelled, all are counted by vote


DEFAULTS = Settings()
_in_force = ContextVar("settings", default=DEFAULTS)


def current() -> Settings:
    """Return the settings for a public call. It passes them on, as threads and workers cannot see these."""
    return _in_force.get()


@contextmanager
def changed(**changes: Any) -> Iterator[None]:
    """Let the calls inside use other settings, so that benchmarks can tell what each is worth."""
    token = _in_force.set(replace(current(), **changes))
    try:
        yield
    finally:
        _in_force.reset(token)
