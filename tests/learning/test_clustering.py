import torch

from hybrid_ssm.learning.clustering import kmeans, nearest
from tests.inference.oracle import close, randn


def test_the_centres_of_distant_clusters_are_their_means():
    clusters = 50 * randn(5, 1, 3) + randn(5, 40, 3)
    centres = kmeans(clusters.flatten(0, 1), 5)
    means = clusters.mean(1)
    close(centres[torch.cdist(means, centres).argmin(1)], means)


def test_more_centres_than_distinct_points_cover_them_all():
    points = randn(2, 3).repeat(10, 1)
    centres = kmeans(points, 6)
    close(centres[nearest(points, centres)], points)
