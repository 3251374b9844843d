"""The learner, measured: python -m bench.learning"""
