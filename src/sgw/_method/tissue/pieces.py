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
        parts = ([own[1 - side], own[side][rows]] for own in (coordinates, values))
        return find_registration(
            next(parts), next(parts), known, settings, rng, free_scale=free_scale, chosen=chosen
        )

    whole = laid(1, np.arange(len(coordinates[1])), chosen)
    if chosen:
        return whole
    if pieces := pieces_of(coordinates[1], settings):
        return _joined(
            whole, [laid(1, own) for own in pieces], [coordinates[1][own] for own in pieces], settings
        )
    # Only the second section moves, so a piece of the first that belongs elsewhere can only be pointed out.
    size, unplaced = spread(coordinates[0]), 0.0
    for rows in pieces_of(coordinates[0], settings):
        found, own = laid(0, rows), coordinates[0][rows]
        if _is_sure(found, settings) and _differ(whole.warped(found.warped(own)), own, size, settings):
            unplaced += len(rows) / len(coordinates[0])
    return replace(whole, unplaced=unplaced)


def pieces_of(coordinates: np.ndarray, settings: Settings) -> list[np.ndarray]:
    """Return the rows of each piece that is not negligible; none, if the section is in one."""
    image = Image.of(coordinates, np.zeros((len(coordinates), 1)), pixel_size([coordinates], SEARCH_PIXELS))
    # Grown by a pixel, tissue is not parted by chance gaps between its cells.
    numbers = ndimage.label(ndimage.binary_dilation(image.inside))[0]
    numbers = numbers[tuple(image.locate(moved(coordinates, image.to_pixels))[0].T)]
    least = max(settings.least_piece * len(numbers), settings.smallest_population**2)
    large = np.flatnonzero(np.bincount(numbers)[1:] >= least) + 1
    return [np.flatnonzero(numbers == own) for own in large] if len(large) > 1 else []


def _joined(
    whole: Registration, found: list[Registration], pieces: list[np.ndarray], settings: Settings
) -> Registration:
    """Give a piece its own place if that is sure and free; else it follows the whole."""
    size, taken = whole.scale * spread(np.vstack(pieces)), list[Footprint]()
    maps, is_loose, unplaced = [whole] * len(pieces), False, 0
    for index in np.argsort([own.null_ratio for own in found], kind="stable"):
        own = Footprint.of(found[index].warped(pieces[index]))
        differs = _differ(own.coordinates, whole.warped(pieces[index]), size, settings)
        is_free = all(np.median(other.locate(own)[1]) > settings.edge for other in taken)
        if is_free and (_is_sure(found[index], settings) or not differs):
            maps[index], is_loose = found[index], is_loose or differs
            taken.append(own)
        else:
            unplaced += len(pieces[index])
    if is_loose:
        tree, owners = KDTree(np.vstack(pieces)), np.repeat(np.arange(len(pieces)), list(map(len, pieces)))
        whole = replace(
            min((own for own in maps if own is not whole), key=lambda own: own.null_ratio),
            rigid=_piecewise([own.rigid for own in maps], tree, owners),
            warped=_piecewise([own.warped for own in maps], tree, owners),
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
        for index, own in enumerate(moves):
            result[nearest == index] = own(places[nearest == index])
        return result

    return move
