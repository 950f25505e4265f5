"""Pieces of tissue that lie apart on a slide, and may have been laid differently on the other."""

from dataclasses import replace

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from sgw._method.tissue.affine import moved
from sgw._method.tissue.footprint import Footprint
from sgw._method.tissue.images import Image, pixel_size
from sgw._method.tissue.registration import SEARCH_PIXELS, Move, Registration, find_registration, spread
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
    """Lay the second section on the first: whole, unless a piece of it clearly belongs elsewhere."""

    def laid(side: int, rows: np.ndarray, chosen: int = 0) -> Registration:
        """Lay some cells of one section on all of the other."""
        known = pairs[np.isin(pairs[:, side], rows)]
        known = np.column_stack([known[:, 1 - side], np.searchsorted(rows, known[:, side])])
        parts = ([by_side[1 - side], by_side[side][rows]] for by_side in (coordinates, values))
        return find_registration(
            next(parts), next(parts), known, settings, rng, free_scale=free_scale, chosen=chosen
        )

    whole = laid(1, np.arange(len(coordinates[1])), chosen)
    if chosen:
        return whole
    if pieces := pieces_of(coordinates[1], settings):
        return _joined(
            whole, [laid(1, piece) for piece in pieces], [coordinates[1][piece] for piece in pieces], settings
        )
    # Only the second section moves, so a piece of the first that belongs elsewhere can only be reported.
    size, unplaced = spread(coordinates[0]), 0.0
    for rows in pieces_of(coordinates[0], settings):
        found, places = laid(0, rows), coordinates[0][rows]
        if _is_sure(found, settings) and _differ(whole.warped(found.warped(places)), places, size, settings):
            unplaced += len(rows) / len(coordinates[0])
    return replace(whole, unplaced=unplaced)


def pieces_of(coordinates: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Return the rows of each piece that is not negligible; none, if the section is one piece."""
    image = Image.of(coordinates, np.zeros((len(coordinates), 1)), pixel_size([coordinates], SEARCH_PIXELS))
    # Dilate by a pixel, so that chance gaps between cells do not split the tissue.
    numbers = ndimage.label(ndimage.binary_dilation(image.inside))[0]
    numbers = numbers[tuple(image.locate(moved(coordinates, image.to_pixels))[0].T)]
    least = max(settings.least_piece * len(numbers), settings.smallest_population**2)
    large = np.flatnonzero(np.bincount(numbers)[1:] >= least) + 1
    return [np.flatnonzero(numbers == number) for number in large] if len(large) > 1 else []


def _joined(
    whole: Registration, found: list[Registration], pieces: list[np.ndarray], settings: Settings
) -> Registration:
    """Use a piece's own registration if it is reliable and the place is free; else use the whole's."""
    size, taken = whole.scale * spread(np.vstack(pieces)), list[Footprint]()
    maps, is_loose, unplaced = [whole] * len(pieces), False, 0
    for index in np.argsort([registration.null_ratio for registration in found], kind="stable"):
        footprint = Footprint.of(found[index].warped(pieces[index]))
        differs = _differ(footprint.coordinates, whole.warped(pieces[index]), size, settings)
        is_free = all(np.median(other.locate(footprint)[1]) > settings.edge for other in taken)
        if is_free and (_is_sure(found[index], settings) or not differs):
            maps[index], is_loose = found[index], is_loose or differs
            taken.append(footprint)
        else:
            unplaced += len(pieces[index])
    if is_loose:
        tree, owners = KDTree(np.vstack(pieces)), np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
        separate = [laid for laid in maps if laid is not whole]
        whole = replace(
            min(separate, key=lambda laid: laid.null_ratio),
            rigid=_piecewise([laid.rigid for laid in maps], tree, owners),
            warped=_piecewise([laid.warped for laid in maps], tree, owners),
        )
    return replace(whole, unplaced=unplaced / sum(map(len, pieces)))


def _is_sure(found: Registration, settings: Settings) -> bool:
    return not found.is_close and found.null_ratio < settings.most_null_score


def _differ(places: np.ndarray, others: np.ndarray, size: float, settings: Settings) -> bool:
    return bool(np.linalg.norm(places - others, axis=1).mean() > settings.different_pose * size)


def _piecewise(moves: list[Move], tree: KDTree, owners: np.ndarray) -> Move:
    """Return the map by which each place follows its nearest piece."""

    def move(places: np.ndarray) -> np.ndarray:
        nearest, result = owners[tree.query(places)[1]], np.empty(places.shape)
        for index, piece_move in enumerate(moves):
            result[nearest == index] = piece_move(places[nearest == index])
        return result

    return move
