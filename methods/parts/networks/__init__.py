"""What the two torch methods share: networks, the terms of a loss, and training."""
