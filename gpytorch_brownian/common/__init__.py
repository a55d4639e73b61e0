"""What the GPyTorch modules share: parameters, batches, input checks, and limits."""
