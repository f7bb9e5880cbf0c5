"""What the jaxprs of a model say about it: degrees, sparsity and convexity."""
