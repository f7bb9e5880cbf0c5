"""What follows a solve: binding rows and their worth, baselines, and the cause of a failure."""
