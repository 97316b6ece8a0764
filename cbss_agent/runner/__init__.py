"""A runner's part in a job: taking it, getting its keys, and committing to and revealing its result."""
