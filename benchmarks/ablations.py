"""Each ingredient of `align` and `transfer`, and the arguments, settings or patches that turn it off."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from itertools import product
from unittest.mock import patch

import numpy as np

from sgw._method.geometry.landmarks import by_geosketch
from sgw._settings import DEFAULTS, changed

FITTED = {"novelty_weights", "confidence_slope", "remoteness_steps", "needed_losses"}


def _without_weight(*positions: int) -> tuple[float, ...]:
    return tuple(weight * (index not in positions) for index, weight in enumerate(DEFAULTS.novelty_weights))


IN_BOTH = {
    "no bound on distortion": {"rho": np.inf},
    "nothing left out": {"overlap": "full"},
    "the paper's pipeline": {"search": "gvc"},
    "landmarks seeded by the geosketch package": {
        "sgw._method.geometry.landmarks.by_grid_sketch": by_geosketch
    },
}
WITH_FEATURES = IN_BOTH | {
    "metric not learned from the matches": {"residual_weight": 0},
    "metric not learned again without the unmatched": {"sgw._method.matching.loop.N_ROUNDS": 1},
    "150 landmarks": {"n_landmarks": 150},
    "no wider anchors in large populations": {"mutual_share": 0},
    "no excess in the novelty": {"novelty_weights": _without_weight(1)},
    "no cosine distance in the novelty": {"novelty_weights": _without_weight(2, 3)},
    "no marker loss in the novelty": {"loss_weight": 0},
    "distance alone decides": {"distance_only_cap": 1},
    "the partner's markers ignored": {"partner_markers": 0},
    "no allowance for a small partner": {"small_partner_loss": 0},
    "no veto by a full retention": {"max_retention": np.inf},
    "rare mixed populations not sought": {"sgw._method.matching.mixing.RARE_BELOW": 0},
    "one draw of landmarks": {"n_draws": 1},
    "samples not sought": {"min_recurrence": 1e6},
    "verdicts not pooled over populations": {"n_diffusion_steps": 0},
    "classes not balanced": {"class_balance": 0},
    "no discriminant analysis in the vote": {"class_model_weight": 0},
    "no neighbours in the vote": {"neighbors_weight": 0},
}
WITH_LINKS = {
    "unlinked features ignored": {"max_weak_links": 0},
    "shared features never taken as links": {"same_levels": -1, "min_levels": -1},
    "no links counted as few": {"max_cellwise_links": 0},
    "joint axes without the first matches": {"matches_in_links": 0},
    "rare peaks not damped": {"lsi_damping": 0},
    "faint links not damped": {"link_damping": 0},
}
FAMILIES_WITH_LINKS = {"linked", "more-linked", "chromatin", "chromatin-cuts", "laboratories"}
WITHOUT_FEATURES = IN_BOTH | {
    "no density term": {"density_weight": 0},
    "no hops in the geodesics": {"hop_share": 0},
    "no straight line in the geodesics": {"straight_share": 0},
}
ONLY_WITH_FEATURES = {
    "counterpart_share",
    "min_anchor_weight",
    "min_shared_offset",
    "retention_prior_weight",
    "shift_noise_share",
    "min_lsi_scale",
    "n_variable_features",
    "min_dimensions",
    "n_shared_components",
    "n_structural_components",
    "n_mutual",
    "mutual_share",
    "residual_weight",
    "batch_flexibility",
    "match_pull",
    "min_structure",
    "min_recurrence",
    "state_recurrence",
    "rho_multiple",
    "class_model_weight",
    "neighbors_weight",
    "max_weak_links",
    "max_links_per_feature",
    "max_cellwise_links",
    "lsi_damping",
    "link_damping",
    "link_blur",
    "matches_in_links",
    "min_agreement",
    "min_z_score",
    "min_levels",
    "same_levels",
    "contrasts_to_levels",
    "doubted_from",
    "min_rescued",
    "rescued_support",
    "anchor_support",
    "min_leading",
    "n_draws",
    "distance_only_cap",
    "n_markers",
    "marker_specificity",
    "partner_markers",
    "min_other_types",
    "usual_retention",
    "max_retention",
    "large_partner",
    "small_partner_loss",
    "min_retention",
    "max_cosine_distance",
    "loss_weight",
    "loss_blur",
    "cosine_weight",
    "min_mixed",
    "mixture_deviations",
    "doublet_markers",
    "min_marker_rise",
}
ONLY_WITHOUT_FEATURES = {
    "min_excess_loss",
    "youth_temperature",
    "min_capacity",
    "min_plan_entry",
    "straight_share",
    "hop_share",
    "worst_misfit",
    "epsilon",
    "overlap_penalty",
    "density_weight",
    "tie_weight",
    "different_from",
    "ambiguous_below",
    "filling",
    "reversed_from",
    "reversal_exponent",
}
ONLY_FOR_SECTIONS = {
    "min_section_overlap",
    "min_piece",
    "same_unit_ratio",
    "n_patterns",
    "backdrop",
    "surest_correlation",
    "max_stretch",
    "roughness",
    "different_pose",
    "max_null_score",
    "edge",
    "foreign",
    "foreign_share",
    "expression_reach",
}


def nudges(with_features: bool) -> dict[str, dict]:
    """Vary the settings that act on dissociated cells, with shared features or without."""
    idle = FITTED | ONLY_FOR_SECTIONS | (ONLY_WITHOUT_FEATURES if with_features else ONLY_WITH_FEATURES)
    return nudged(asdict(DEFAULTS).keys() - idle)


def nudged(names) -> dict[str, dict]:
    """Make each setting a quarter less and a quarter more."""
    changes = {}
    for name, factor in product(sorted(names), (0.75, 1.25)):
        value = getattr(DEFAULTS, name)
        scaled = round(value * factor) if isinstance(value, int) else value * factor
        # A ratio of losses starts from 1, so its excess is what is nudged.
        changes[f"{name} x {factor}"] = {
            name: 1 + (value - 1) * factor if name == "ambiguous_below" else scaled
        }
    return changes


def of_family(family: str, has_features: bool) -> dict[str, dict]:
    """Return the ablations that can act on a family's tasks."""
    if not has_features:
        return WITHOUT_FEATURES
    return WITH_FEATURES | WITH_LINKS if family in FAMILIES_WITH_LINKS else WITH_FEATURES


@contextmanager
def applied(changes: dict) -> Iterator[dict]:
    """Put settings and patches, which have dotted names, in force. Yield the rest: arguments of `align`."""
    settings = {name: value for name, value in changes.items() if hasattr(DEFAULTS, name)}
    patches = {name: value for name, value in changes.items() if "." in name}
    with ExitStack() as stack:
        stack.enter_context(changed(**settings))
        for target, value in patches.items():
            stack.enter_context(patch(target, value))
        yield {name: changes[name] for name in changes.keys() - settings - patches.keys()}
