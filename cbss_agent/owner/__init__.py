"""What an account does with its own secrets."""
