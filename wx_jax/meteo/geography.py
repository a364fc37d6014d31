"""Distances, headings and clusters of stations, on the sphere and in kilometres."""

import warnings

import numpy as np
from jaxtyping import Float, Int

EARTH_RADIUS_KM = 6371
_RESTARTS, _ITERATIONS = 10, 30  # Of k-means.

Points = Float[np.ndarray, "place 3"]  # Unit vectors from the Earth's centre.


def on_sphere(
    latitude: Float[np.ndarray, "*shape"], longitude: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape 3"]:
    """Returns latitudes and longitudes, in degrees, as points on the unit sphere."""
    north, east = np.deg2rad(np.array([latitude, longitude], float))
    return np.stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)], -1)


def degrees(points: Points) -> tuple[Float[np.ndarray, " place"], Float[np.ndarray, " place"]]:
    """Latitude and longitude."""
    x, y, z = points.T
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def unwrapped(longitude: Float[np.ndarray, " place"]) -> Float[np.ndarray, " place"]:
    """Returns longitudes in one piece across the date line, for a map."""
    first = (longitude[0] + 180) % 360 - 180
    return first + (longitude - first + 180) % 360 - 180


def offsets(origins: Float[np.ndarray, "#place 3"], ends: Points) -> Float[np.ndarray, "place 2"]:
    """Returns the km east and north from each origin to its end.

    That is the great circle's length, in the direction in which it sets out.
    """
    north, east = np.deg2rad(degrees(origins))
    x, y, z = (ends - origins).T
    outward = x * np.cos(east) + y * np.sin(east)
    flat = np.stack(
        [y * np.cos(east) - x * np.sin(east), z * np.cos(north) - outward * np.sin(north)], -1
    )
    arc = 2 * np.arcsin(np.minimum(np.linalg.norm(ends - origins, axis=-1) / 2, 1))
    return flat * (EARTH_RADIUS_KM * arc / np.linalg.norm(flat, axis=-1).clip(1e-30))[:, None]


def pairs_within(points: Points, km: float) -> Int[np.ndarray, "pair 2"]:
    """Returns the indices of each pair of points within `km`, once.

    A tree finds them, so the cost grows with the number of pairs.
    """
    import scipy

    chord = 2 * np.sin(min(km / EARTH_RADIUS_KM, np.pi) / 2)
    return scipy.spatial.KDTree(points).query_pairs(chord, output_type="ndarray")


def nearest(points: Float[np.ndarray, "place axis"], count: int) -> Int[np.ndarray, "place other"]:
    """Each place's `count` nearest others, the nearest first."""
    import scipy

    found = scipy.spatial.KDTree(points).query(points, count + 1)[1]
    itself_last = np.argsort(found == np.arange(len(points))[:, None], axis=1, kind="stable")
    return np.take_along_axis(found, itself_last, 1)[:, :-1].astype(np.int32)


def nearest_among(
    places: Float[np.ndarray, "place axis"],
    candidates: Float[np.ndarray, "candidate axis"],
    count: int,
) -> Int[np.ndarray, "place other"]:
    """Returns the indices of each place's nearest candidates, the nearest first.

    Args:
        places: Points in space: unit vectors, or those scaled to km.
        candidates: The points to choose from, on the same scale.
        count: How many each place gets. At most the number of candidates.
    """
    import scipy

    return scipy.spatial.KDTree(candidates).query(places, range(1, count + 1))[1].astype(np.int32)


def clusters(points: Points, count: int) -> Int[np.ndarray, " place"]:
    """Returns each point's number among up to `count` k-means clusters.

    The clusters are numbered in the order of their first places.
    """
    from scipy.cluster import vq

    if count >= len(points):
        return np.arange(len(points))
    count = min(count, len(np.unique(points, axis=0)))
    km = EARTH_RADIUS_KM * (points - points[0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A try that leaves a cluster empty loses anyway.
        tries = [
            vq.kmeans2(km, count, _ITERATIONS, minit="++", seed=seed) for seed in range(_RESTARTS)
        ]
    scatter = [((km - means[labels]) ** 2).sum() for means, labels in tries]
    _, labels = tries[scatter.index(min(scatter))]
    _, firsts, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(firsts))[labels]


def centres(points: Points, cluster: Int[np.ndarray, " place"]) -> Float[np.ndarray, "cluster 3"]:
    """Returns the centre of each cluster, given each point's cluster number."""
    means = cluster_means(points[None], cluster)[0]
    return means / np.linalg.norm(means, axis=-1, keepdims=True)


def cluster_means(
    values: Float[np.ndarray, "row place variable"], cluster: Int[np.ndarray, " place"]
) -> Float[np.ndarray, "row cluster variable"]:
    """Returns each cluster's mean of `values`, over the places that have a value."""
    order = np.argsort(cluster, kind="stable")
    values = values[:, order]
    _, firsts = np.unique(cluster[order], return_index=True)
    if len(firsts) == len(cluster):
        return values
    known = ~np.isnan(values)
    counts = np.add.reduceat(known, firsts, 1, dtype=values.dtype)
    sums = np.add.reduceat(np.where(known, values, 0), firsts, 1)
    return sums / np.where(counts > 0, counts, np.nan)
