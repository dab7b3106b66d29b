"""Figures from Piccialli, Sudoso and Wiegele, "SOS-SDP: an Exact Solver for Minimum Sum-of-Squares
Clustering". Its times are for 16 cores of a Xeon 8124M."""

# The least upper bound of the heuristic table, for k = 2 to 10.
HEURISTIC_TABLE = {
    "iris": "152.348 78.8514 57.2285 46.4462 39.0400 34.2982 29.9904 27.7861 25.8341",
    "glass": "136.528 114.341 94.7899 83.5054 72.9647 64.7973 58.5699 53.7580 49.7382",
    "wholesale": "3486.57 2912.52 2465.58 2047.35 1734.96 1523.83 1362.90 1219.78 1078.43",
    "wdbc": "77943100 47264800 29226500 20535200 16646100 13247000 11206400 9432900 8379020",
}

# Seconds for the mixtures of Gaussians, by n, for (k, sigma) in GAUSSIAN_SHAPES.
GAUSSIAN_SHAPES = ((10, 0.5), (10, 1.0), (15, 0.5), (15, 1.0))
GAUSSIAN_SECONDS = {
    2000: (849, 8794, 1155, 8352),
    2500: (2859, 20495, 1050, 10246),
    3000: (2220, 27781, 2004, 38330),
}
