"""What `detect` and `serve` share: routing streams to models, and scoring them."""
