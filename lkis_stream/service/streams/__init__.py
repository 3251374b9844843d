"""The streams that a daemon holds, and their life: admission, incidents, a change of model, eviction."""
