"""The detectors and forecasters that lkis-stream is compared with.

Each detector module has `fit(training, ...) -> Scorer`. A scorer maps a (T, r) series to T raw scores, NaN until
warm, and row t depends on rows 0..t alone.
"""

from bench.baselines import autoregression, half_space_trees, hotelling, one_class_svm, rulsif

DETECTORS = {
    "ar": autoregression,
    "hotelling": hotelling,
    "ocsvm": one_class_svm,
    "hst": half_space_trees,
    "rulsif": rulsif,
}
