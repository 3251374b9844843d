"""From a batch of records to published scores."""
