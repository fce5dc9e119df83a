"""The pilots of importance sampling, which find a mixture of tilts by the cross-entropy method."""
