"""Running a command with secrets in its environment and none in its output, for `cbfs run` or for a job."""
