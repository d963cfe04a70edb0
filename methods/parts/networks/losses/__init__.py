"""The terms of the losses, and their sum as a function of the weights."""
