"""What a model's graphs prove of it: degrees, sparsity and convexity."""
