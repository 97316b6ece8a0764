"""Everything that carries out work: the runner, an executor for each kind of job, and the sandbox."""
