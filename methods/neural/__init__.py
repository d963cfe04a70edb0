"""What the torch methods share: networks, the projection and the optimisers."""
