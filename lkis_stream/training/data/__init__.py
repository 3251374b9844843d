"""The history as training sees it: episodes, screening and folds."""
