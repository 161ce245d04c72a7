"""The length-squared sampling algorithms of the papers, as listed in docs/background/algorithms.md.

Every routine takes a NumPy array, a SciPy sparse matrix, a snapshot of the store, or any other MatrixAccess.
"""

from lensq.algorithms.access import MatrixAccess, VectorAccess
from lensq.algorithms.approximate import ApproximateMatrix
from lensq.algorithms.centroid import centroid_distance
from lensq.algorithms.combination import LinearCombination
from lensq.algorithms.counting import CountedMatrix
from lensq.algorithms.errors import AccuracyWarning, CancellationError, RankError, ZeroNormError
from lensq.algorithms.estimates import MonteCarlo, inner_product, trace_inner_product
from lensq.algorithms.formula import FormulaMatrix
from lensq.algorithms.inputs import MatrixRow, as_matrix, as_vector
from lensq.algorithms.memory import FactoredMatrix
from lensq.algorithms.preferences import RecommendationBounds, recommendation_bounds, typical_users
from lensq.algorithms.projection import low_rank_row
from lensq.algorithms.refinement import TruncatedSVD, refine
from lensq.algorithms.regression import solve
from lensq.algorithms.row_action import kaczmarz
from lensq.algorithms.sizes import fkv_sizes, modfkv_sizes, recommendation_threshold, regression_sizes
from lensq.algorithms.sketch import Sketch, SketchVector
from lensq.algorithms.subsampling import PrincipalComponents, fkv, modfkv, pca
from lensq.algorithms.tree import TreeMatrix, TreeVector

__all__ = [
    "AccuracyWarning",
    "ApproximateMatrix",
    "CancellationError",
    "CountedMatrix",
    "FactoredMatrix",
    "FormulaMatrix",
    "LinearCombination",
    "MatrixAccess",
    "MatrixRow",
    "MonteCarlo",
    "PrincipalComponents",
    "RankError",
    "RecommendationBounds",
    "Sketch",
    "SketchVector",
    "TreeMatrix",
    "TreeVector",
    "TruncatedSVD",
    "VectorAccess",
    "ZeroNormError",
    "as_matrix",
    "as_vector",
    "centroid_distance",
    "fkv",
    "fkv_sizes",
    "inner_product",
    "kaczmarz",
    "low_rank_row",
    "modfkv",
    "modfkv_sizes",
    "pca",
    "recommendation_bounds",
    "recommendation_threshold",
    "refine",
    "regression_sizes",
    "solve",
    "trace_inner_product",
    "typical_users",
]
