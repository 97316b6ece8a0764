"""HTTP jobs: a request with secrets filled in, and a response with them taken out."""
