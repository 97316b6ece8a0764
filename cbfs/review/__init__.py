"""What changed between two trees, as a person reviews it: the listing, the line counts and the patch."""
