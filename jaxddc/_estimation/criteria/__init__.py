"""What is maximised. It knows nothing of optimisers."""
