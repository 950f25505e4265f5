"""Pieces of tissue that lie apart on a slide, and may have been laid differently on the other."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sgw._method.tissue.affine import moved
from sgw._method.tissue.footprint import Footprint
from sgw._method.tissue.images import Image, pixel_size
from sgw._method.tissue.registration import (
    SEARCH_PIXELS,
    Move,
    Registration,
    find_registration,
    section_radius,
)
from sgw._settings import Settings


def register_pieces(
    coordinates: list[np.ndarray],
    values: list[np.ndarray],
    pairs: np.ndarray,
    settings: Settings,
    rng: np.random.Generator,
    *,
    free_scale: bool,
    chosen: int,
) -> Registration:
    """Lay the second section on the first: whole, unless a piece of it clearly belongs elsewhere.

    `chosen` is the index of the solution to return. Pieces are tried only for the best, which is 0.
    """

    def register(side: int, rows: np.ndarray, solution_index: int = 0) -> Registration:
        """Lay some cells of one section on all of the other."""
        row_pairs = pairs[np.isin(pairs[:, side], rows)]
        row_pairs = np.column_stack([row_pairs[:, 1 - side], np.searchsorted(rows, row_pairs[:, side])])
        places = [coordinates[1 - side], coordinates[side][rows]]
        expression = [values[1 - side], values[side][rows]]
        return find_registration(
            places,
            expression,
            row_pairs,
            settings,
            rng,
            free_scale=free_scale,
            solution_index=solution_index,
        )

    whole = register(1, np.arange(len(coordinates[1])), chosen)
    if chosen:
        return whole
    if pieces := pieces_of(coordinates[1], settings):
        registrations = [register(1, rows) for rows in pieces]
        return _joined(whole, registrations, [coordinates[1][rows] for rows in pieces], settings)
    # Only the second section moves, so a piece of the first that belongs elsewhere can only be reported.
    size, unplaced = section_radius(coordinates[0]), 0.0
    for rows in pieces_of(coordinates[0], settings):
        piece, places = register(0, rows), coordinates[0][rows]
        if _is_sure(piece, settings) and _differ(whole.warped(piece.warped(places)), places, size, settings):
            unplaced += len(rows) / len(coordinates[0])
    return replace(whole, unplaced=unplaced)


def pieces_of(coordinates: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Return the rows of each large connected component of tissue; none, if the section is one piece."""
    image = Image.of(coordinates, np.zeros((len(coordinates), 1)), pixel_size([coordinates], SEARCH_PIXELS))
    # Dilate by a pixel, so that chance gaps between cells do not split the tissue.
    labels = ndimage.label(ndimage.binary_dilation(image.inside))[0]
    labels = labels[tuple(image.locate(moved(coordinates, image.to_pixels))[0].T)]
    fewest_cells = max(settings.min_piece * len(labels), settings.smallest_population**2)
    large_labels = np.flatnonzero(np.bincount(labels)[1:] >= fewest_cells) + 1
    return [np.flatnonzero(labels == label) for label in large_labels] if len(large_labels) > 1 else []


def _joined(
    whole: Registration, candidates: list[Registration], pieces: list[np.ndarray], settings: Settings
) -> Registration:
    """Use a piece's own registration if it is reliable and the place is free; else use the whole's."""
    size = whole.scale * section_radius(np.vstack(pieces))
    occupied: list[Footprint] = []
    in_use = [whole] * len(pieces)
    is_loose, n_unplaced = False, 0
    for index in np.argsort([candidate.null_ratio for candidate in candidates], kind="stable"):
        footprint = Footprint.of(candidates[index].warped(pieces[index]))
        differs = _differ(footprint.coordinates, whole.warped(pieces[index]), size, settings)
        is_free = all(np.median(other.locate(footprint)[1]) > settings.edge for other in occupied)
        if is_free and (_is_sure(candidates[index], settings) or not differs):
            in_use[index] = candidates[index]
            is_loose = is_loose or differs
            occupied.append(footprint)
        else:
            n_unplaced += len(pieces[index])
    if is_loose:
        tree = KDTree(np.vstack(pieces))
        owners = np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
        separate = [used for used in in_use if used is not whole]
        whole = replace(
            min(separate, key=lambda used: used.null_ratio),
            rigid=_piecewise([used.rigid for used in in_use], tree, owners),
            warped=_piecewise([used.warped for used in in_use], tree, owners),
        )
    return replace(whole, unplaced=n_unplaced / sum(map(len, pieces)))


def _is_sure(registration: Registration, settings: Settings) -> bool:
    return not registration.is_ambiguous and registration.null_ratio < settings.max_null_score


def _differ(places: np.ndarray, others: np.ndarray, size: float, settings: Settings) -> bool:
    return bool(np.linalg.norm(places - others, axis=1).mean() > settings.different_pose * size)


def _piecewise(moves: list[Move], tree: KDTree, owners: np.ndarray) -> Move:
    """Return the map by which each place follows its nearest piece."""

    def move(places: np.ndarray) -> np.ndarray:
        nearest_piece, targets = owners[tree.query(places)[1]], np.empty(places.shape)
        for index, piece_move in enumerate(moves):
            targets[nearest_piece == index] = piece_move(places[nearest_piece == index])
        return targets

    return move
